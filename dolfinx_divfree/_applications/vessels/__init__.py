"""The boundary data and the results of pulsatile flow, which ``dolfinx_divfree.flow`` offers.

- ``waveform`` is a periodic flow rate, and ``waveform_files`` reads one from a table.
- ``inflow`` turns a flow rate into a velocity on an inlet, with the profiles of ``womersley``.
- ``windkessels`` ties each outlet's pressure to its flow.
- ``wall_shear`` is the stress on the wall, with its averages in time.
- ``measures`` checks the parts of the boundary that the user names, and integrates over them.
"""
