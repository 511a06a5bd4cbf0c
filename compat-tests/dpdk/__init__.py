"""The programs on DPDK's virtual devices. `run`, beside this file, starts these tests."""
