/* Searches and sweeps on the part of a graph that one rank holds, for spanning.py and forest.py.
 *
 * Nodes and arcs are numbered from zero on this rank, and nothing here communicates.
 *
 * Arc k runs from node ends[2 k] to node ends[2 k + 1]. A position in `ends` is called a slot. So
 * slot s belongs to arc s / 2, and the other end of that arc is ends[s ^ 1]. The slots at which
 * node i stands are slots[starts[i]] up to slots[starts[i + 1] - 1], as `positions` lists them. */

/* Return the root of a node's set in a union-find structure, and halve the path to it. */
static inline int32_t find_root(int32_t *label, int32_t node) {
  while (label[node] != node) {
    label[node] = label[label[node]];
    node = label[node];
  }
  return node;
}

/* Find the connected components, by union-find. On return, label[i] is the highest node in the
 * component of node i. */
EXPORT void components(int32_t num_nodes, int64_t num_arcs, const int32_t *ends, int32_t *label) {
  for (int32_t i = 0; i < num_nodes; i++) label[i] = i;
  for (int64_t k = 0; k < num_arcs; k++) {
    const int32_t a = find_root(label, ends[2 * k]);
    const int32_t b = find_root(label, ends[2 * k + 1]);
    const int32_t lower = a < b ? a : b;
    const int32_t higher = a < b ? b : a;
    label[lower] = higher;
  }
  /* No label is below its node, so going downwards each one points to a finished node. */
  for (int32_t i = num_nodes - 1; i >= 0; i--) label[i] = label[label[i]];
}

/* List the positions at which each value below `size` stands in `items`, by a counting sort.
 *
 * items   `count` values. Negative ones are left out.
 * starts  size + 1 zeros on entry. On return, the list of value i begins at slots[starts[i]].
 * slots   Room for `count` positions. Each list is ascending. */
EXPORT void positions(int32_t size, int64_t count, const int32_t *items, int32_t *starts,
                      int32_t *slots) {
  for (int64_t k = 0; k < count; k++)
    if (items[k] >= 0) starts[items[k]]++;
  /* This makes starts[i] the end of list i. Filling the list backwards moves it to the start. */
  for (int32_t i = 0; i < size; i++) starts[i + 1] += starts[i];
  for (int64_t k = count - 1; k >= 0; k--) {
    if (items[k] < 0) continue;
    starts[items[k]]--;
    slots[starts[items[k]]] = k;
  }
}

/* The three searches below grow a forest from the nodes in `seeds`. On entry, parent_slot[i] is
 * UNSEEN for each node i. On return it is the slot of i's parent in the arc between the two,
 * NO_PARENT for a seed that has none, or still UNSEEN if the search did not reach i. */
enum { NO_PARENT = -1, UNSEEN = -2 };

/* Search breadth first, from all seeds at once. `queue` has room for every node. */
EXPORT void breadth_first(const int32_t *starts, const int32_t *slots, const int32_t *ends,
                          int32_t num_seeds, const int32_t *seeds, int32_t *parent_slot,
                          int32_t *queue) {
  for (int32_t k = 0; k < num_seeds; k++) {
    queue[k] = seeds[k];
    parent_slot[seeds[k]] = NO_PARENT;
  }
  int32_t tail = num_seeds;
  for (int32_t head = 0; head < tail; head++) {
    const int32_t node = queue[head];
    for (int32_t k = starts[node]; k < starts[node + 1]; k++) {
      const int32_t neighbour = ends[slots[k] ^ 1];
      if (parent_slot[neighbour] != UNSEEN) continue;
      parent_slot[neighbour] = slots[k];
      queue[tail++] = neighbour;
    }
  }
}

/* Search depth first, from each seed that no earlier search has reached. `cursor` is a copy of
 * `starts` on entry, and keeps the next arc to try at each node. */
EXPORT void depth_first(const int32_t *starts, const int32_t *slots, const int32_t *ends,
                        int32_t num_seeds, const int32_t *seeds, int32_t *parent_slot,
                        int32_t *cursor) {
  for (int32_t k = 0; k < num_seeds; k++) {
    int32_t node = seeds[k];
    if (parent_slot[node] != UNSEEN) continue;
    parent_slot[node] = NO_PARENT;
    for (;;) {
      if (cursor[node] == starts[node + 1]) {
        /* All arcs of this node have been tried, so go back to its parent. */
        if (parent_slot[node] == NO_PARENT) break;
        node = ends[parent_slot[node]];
        continue;
      }
      const int32_t slot = slots[cursor[node]++];
      const int32_t neighbour = ends[slot ^ 1];
      if (parent_slot[neighbour] == UNSEEN) {
        parent_slot[neighbour] = slot;
        node = neighbour;
      }
    }
  }
}

/* An entry of a binary heap whose top has the least distance. It takes 16 bytes. */
typedef struct {
  double distance;
  int64_t node;
} HeapItem;

/* Put an item into the free place `hole` of a heap, or above it if its distance requires that. */
static inline void sift_up(HeapItem *heap, int64_t hole, HeapItem item) {
  while (hole && heap[(hole - 1) / 2].distance > item.distance) {
    heap[hole] = heap[(hole - 1) / 2];
    hole = (hole - 1) / 2;
  }
  heap[hole] = item;
}

/* Remove and return the top of a heap of `size` items. The hole that it leaves sinks to a leaf, and
 * is filled by the last item. */
static inline HeapItem pop(HeapItem *heap, int64_t size) {
  const HeapItem top = heap[0];
  const int64_t last = size - 1;
  int64_t hole = 0;
  for (int64_t child = 1; child < last; child = 2 * hole + 1) {
    const int sibling_is_nearer =
        child + 1 < last && heap[child + 1].distance < heap[child].distance;
    child += sibling_is_nearer;
    heap[hole] = heap[child];
    hole = child;
  }
  sift_up(heap, hole, heap[last]);
  return top;
}

/* Search for shortest paths, by Dijkstra's algorithm. A seed gets a parent if the path from another
 * seed is shorter than its own starting distance.
 *
 * lengths    The length of each arc.
 * distance   On entry, each seed's starting distance, and infinity at the other nodes. On return,
 *            the length of each node's path.
 * workspace  Room for one HeapItem for each seed and each arc. */
EXPORT void shortest_paths(const int32_t *starts, const int32_t *slots, const int32_t *ends,
                           const double *lengths, int32_t num_seeds, const int32_t *seeds,
                           int32_t *parent_slot, double *distance, void *workspace) {
  HeapItem *heap = workspace;
  int64_t size = 0;
  for (int32_t k = 0; k < num_seeds; k++) {
    parent_slot[seeds[k]] = NO_PARENT;
    sift_up(heap, size, (HeapItem){distance[seeds[k]], seeds[k]});
    size++;
  }
  while (size) {
    const HeapItem top = pop(heap, size);
    size--;
    /* A node is queued anew whenever its distance falls, so this item may be out of date. */
    if (top.distance > distance[top.node]) continue;
    for (int32_t k = starts[top.node]; k < starts[top.node + 1]; k++) {
      const int32_t neighbour = ends[slots[k] ^ 1];
      const double candidate = top.distance + lengths[slots[k] / 2];
      if (candidate < distance[neighbour]) {
        distance[neighbour] = candidate;
        parent_slot[neighbour] = slots[k];
        sift_up(heap, size, (HeapItem){candidate, neighbour});
        size++;
      }
    }
  }
}

/* List the nodes of a forest that have a parent, each after its parent, and return their number.
 *
 * parent     Each node's parent, or a negative number if it has none.
 * order      Room for every node. It receives the list.
 * is_listed  A zero for each node on entry. */
EXPORT int32_t parents_first(int32_t num_nodes, const int32_t *parent, int32_t *order,
                             uint8_t *is_listed) {
  int32_t count = 0;
  for (int32_t i = 0; i < num_nodes; i++) {
    /* Append node i and its ancestors that are not yet listed, and then reverse that stretch. */
    int32_t first = count;
    for (int32_t node = i; parent[node] >= 0 && !is_listed[node]; node = parent[node]) {
      order[count++] = node;
      is_listed[node] = 1;
    }
    for (int32_t last = count - 1; first < last; first++, last--) {
      const int32_t node = order[first];
      order[first] = order[last];
      order[last] = node;
    }
  }
  return count;
}

/* Replace each node's values by their sum over its subtree if `to_roots` is true, and otherwise by
 * their sum over the node and its ancestors.
 *
 * order  The `count` nodes that `parents_first` has listed.
 * sums   `width` consecutive numbers for each node. */
EXPORT void sweep(int32_t count, const int32_t *order, const int32_t *parent, int to_roots,
                  int64_t width, double *sums) {
  for (int32_t k = 0; k < count; k++) {
    const int32_t node = order[to_roots ? count - 1 - k : k];
    const int32_t from = to_roots ? node : parent[node];
    const int32_t to = to_roots ? parent[node] : node;
    for (int j = 0; j < width; j++) sums[to * width + j] += sums[from * width + j];
  }
}
