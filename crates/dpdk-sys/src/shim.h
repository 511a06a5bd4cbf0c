/*
 * What bindgen cannot carry over: inline functions, macros, and the structures whose unions and
 * bit-fields change between DPDK releases. Rust never sees inside a struct rte_mbuf.
 */

#pragma once

#include <stdbool.h>

#include <rte_alarm.h>
#include <rte_bus.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_timer.h>
#include <rte_version.h>

#define MICA_BURST 64

static const uint64_t MICA_RX_CHECKSUMS =
	RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
static const uint64_t MICA_TX_CHECKSUMS =
	RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
static const uint64_t MICA_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint64_t MICA_RSS_UDP = RTE_ETH_RSS_IPV4 | RTE_ETH_RSS_NONFRAG_IPV4_UDP;

/* An mbuf, and a plain copy of what Rust needs to know about it. */
struct mica_buffer {
	struct rte_mbuf *mbuf;
	uint8_t *data;
	/* Of the first segment. */
	uint16_t length;
	/* The bytes at `data` that may be written: none if the mbuf is chained or shares its data. */
	uint16_t room;
	/* Received: the VLAN tag that the NIC removed, or zero. */
	uint16_t stripped_tag;
	/* Received: which checksums the NIC found good. */
	bool ip_verified;
	bool udp_verified;
};

/* Fills up to MICA_BURST buffers, which the caller then owns. */
uint16_t mica_receive(uint16_t port, uint16_t queue, struct mica_buffer *buffers);

/*
 * Takes over `count` buffers, at most MICA_BURST, and frees those that the queue does not accept.
 * Returns how many it accepted. Unless `ip_offset` is zero, each holds a UDP packet at that offset
 * whose checksums the NIC must complete.
 */
uint16_t mica_send(uint16_t port, uint16_t queue, const struct mica_buffer *buffers,
		   uint16_t count, uint8_t ip_offset);

bool mica_allocate(struct rte_mempool *pool, struct mica_buffer *buffer);

void mica_free(const struct mica_buffer *buffer);

bool mica_link_is_up(uint16_t port);

/* Asks a driver to report its device's removal, if it can. */
void mica_ask_for_removals(const struct rte_eth_dev_info *info, struct rte_eth_conf *settings);

/* What followed the device's name in -a or --vdev, or null if neither named it. */
const char *mica_device_arguments(const struct rte_device *device);

/* The MTU of one of the kernel's interfaces, or zero if it has none with this index. */
uint16_t mica_kernel_mtu(unsigned int interface);

/*
 * Sends a UDP port's packets to a queue. A `vlan` of zero leaves the tag out of the pattern.
 * Returns null, or the driver's reason for refusing.
 */
const char *mica_steer(uint16_t port, uint16_t vlan, uint16_t udp_port, uint16_t queue);

int mica_errno(void);
