/* Searches and sweeps on the part of a graph that one rank holds. */

/* Label each node with the last node of its component. Arc k joins ends[2k] and ends[2k + 1]. */
EXPORT void components(int32_t size, int64_t arcs, const int32_t *ends, int32_t *label) {
  for (int32_t i = 0; i < size; i++) label[i] = i;
  for (int64_t k = 0; k < arcs; k++) {
    int32_t a = ends[2 * k], b = ends[2 * k + 1];
    while (label[a] != a) a = label[a] = label[label[a]];
    while (label[b] != b) b = label[b] = label[label[b]];
    label[a < b ? a : b] = a < b ? b : a;
  }
  for (int32_t i = size - 1; i >= 0; i--) label[i] = label[label[i]];
}

/* List, for each item below `size`, the positions at which it stands in `items`. Negative items
 * are left out. `starts` has size + 1 zeros on entry. */
EXPORT void positions(int32_t size, int64_t count, const int32_t *items, int32_t *starts,
                      int32_t *slots) {
  for (int64_t k = 0; k < count; k++)
    if (items[k] >= 0) starts[items[k]]++;
  for (int32_t i = 0; i < size; i++) starts[i + 1] += starts[i];
  for (int64_t k = count - 1; k >= 0; k--)
    if (items[k] >= 0) slots[--starts[items[k]]] = k;
}

/* The searches start from seeds. They set via[i] to the position in `ends` of i's parent, to -1 for
 * a seed that keeps no parent, and leave UNSEEN where they do not get. */
enum { UNSEEN = -2 };

EXPORT void breadth_first(const int32_t *starts, const int32_t *slots, const int32_t *ends,
                          int32_t count, const int32_t *seeds, int32_t *via, int32_t *queue) {
  for (int32_t k = 0; k < count; k++) via[queue[k] = seeds[k]] = -1;
  for (int32_t head = 0; head < count; head++)
    for (int32_t k = starts[queue[head]]; k < starts[queue[head] + 1]; k++) {
      const int32_t next = ends[slots[k] ^ 1];
      if (via[next] == UNSEEN) via[queue[count++] = next] = slots[k];
    }
}

/* `cursor` is a copy of `starts`. */
EXPORT void depth_first(const int32_t *starts, const int32_t *slots, const int32_t *ends,
                        int32_t count, const int32_t *seeds, int32_t *via, int32_t *cursor) {
  for (int32_t k = 0; k < count; k++) {
    int32_t node = seeds[k];
    if (via[node] != UNSEEN) continue;
    for (via[node] = -1; cursor[node] < starts[node + 1] || via[node] >= 0;) {
      if (cursor[node] == starts[node + 1]) {
        node = ends[via[node]];
        continue;
      }
      const int32_t slot = slots[cursor[node]++];
      if (via[ends[slot ^ 1]] == UNSEEN) via[node = ends[slot ^ 1]] = slot;
    }
  }
}

typedef struct {
  double distance;
  int64_t node;
} Item;

static inline void push(Item *heap, int64_t at, Item item) {
  for (; at && heap[(at - 1) / 2].distance > item.distance; at = (at - 1) / 2)
    heap[at] = heap[(at - 1) / 2];
  heap[at] = item;
}

/* Dijkstra's search. `distance` is infinite on entry but at the seeds. `room` has 16 bytes for each
 * seed and each arc. */
EXPORT void shortest_paths(const int32_t *starts, const int32_t *slots, const int32_t *ends,
                           const double *lengths, int32_t count, const int32_t *seeds,
                           int32_t *via, double *distance, void *room) {
  Item *heap = room;
  int64_t size = 0;
  for (int32_t k = 0; k < count; k++) {
    via[seeds[k]] = -1;
    push(heap, size++, (Item){distance[seeds[k]], seeds[k]});
  }
  while (size) {
    const Item top = heap[0];
    int64_t hole = 0;
    for (int64_t child = 1, last = --size; child < last; child = 2 * hole + 1) {
      child += child + 1 < last && heap[child + 1].distance < heap[child].distance;
      heap[hole] = heap[child];
      hole = child;
    }
    push(heap, hole, heap[size]);
    if (top.distance > distance[top.node]) continue;
    for (int32_t k = starts[top.node]; k < starts[top.node + 1]; k++) {
      const int32_t next = ends[slots[k] ^ 1];
      const double offer = top.distance + lengths[slots[k] / 2];
      if (offer < distance[next]) {
        via[next] = slots[k];
        push(heap, size++, (Item){distance[next] = offer, next});
      }
    }
  }
}

/* List the nodes that have a parent, each after it, and return their number. `done` is zero. */
EXPORT int32_t parents_first(int32_t size, const int32_t *parent, int32_t *order, uint8_t *done) {
  int32_t count = 0;
  for (int32_t i = 0; i < size; i++) {
    int32_t first = count;
    for (int32_t node = i; parent[node] >= 0 && !done[node]; node = parent[node])
      done[order[count++] = node] = 1;
    for (int32_t last = count - 1; first < last; first++, last--) {
      const int32_t node = order[first];
      order[first] = order[last];
      order[last] = node;
    }
  }
  return count;
}

/* Sum `width` numbers a node over its subtree, or else over its ancestors, in place. */
EXPORT void sweep(int32_t count, const int32_t *order, const int32_t *parent, int subtrees,
                  int64_t width, double *sums) {
  for (int32_t k = 0; k < count; k++) {
    const int32_t node = order[subtrees ? count - 1 - k : k];
    const int32_t from = subtrees ? node : parent[node], to = subtrees ? parent[node] : node;
    for (int j = 0; j < width; j++) sums[to * width + j] += sums[from * width + j];
  }
}
