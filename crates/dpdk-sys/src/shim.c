#include "shim.h"

#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <rte_devargs.h>

static inline void describe(struct rte_mbuf *mbuf, struct mica_buffer *buffer)
{
	uint64_t flags = mbuf->ol_flags;
	bool writable = RTE_MBUF_DIRECT(mbuf) && mbuf->nb_segs == 1 &&
			rte_mbuf_refcnt_read(mbuf) == 1;

	*buffer = (struct mica_buffer){
		.mbuf = mbuf,
		.data = rte_pktmbuf_mtod(mbuf, uint8_t *),
		.length = mbuf->data_len,
		.room = writable ? mbuf->buf_len - mbuf->data_off : 0,
		.stripped_tag = flags & RTE_MBUF_F_RX_VLAN_STRIPPED ? mbuf->vlan_tci : 0,
		.ip_verified = (flags & RTE_MBUF_F_RX_IP_CKSUM_MASK) == RTE_MBUF_F_RX_IP_CKSUM_GOOD,
		.udp_verified = (flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) == RTE_MBUF_F_RX_L4_CKSUM_GOOD,
	};
}

uint16_t mica_receive(uint16_t port, uint16_t queue, struct mica_buffer *buffers)
{
	struct rte_mbuf *mbufs[MICA_BURST];
	uint16_t count = rte_eth_rx_burst(port, queue, mbufs, MICA_BURST);

	for (uint16_t i = 0; i < count; i++) {
		describe(mbufs[i], &buffers[i]);
		rte_prefetch0(buffers[i].data);
		rte_prefetch0(buffers[i].data + RTE_CACHE_LINE_SIZE);
	}
	return count;
}

uint16_t mica_send(uint16_t port, uint16_t queue, const struct mica_buffer *buffers,
		   uint16_t count, uint8_t ip_offset)
{
	const uint64_t offloads =
		RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM | RTE_MBUF_F_TX_UDP_CKSUM;
	struct rte_mbuf *mbufs[MICA_BURST];

	for (uint16_t i = 0; i < count; i++) {
		struct rte_mbuf *mbuf = mbufs[i] = buffers[i].mbuf;

		mbuf->pkt_len = mbuf->data_len = buffers[i].length;
		mbuf->ol_flags = ip_offset ? offloads : 0;
		if (ip_offset)
			mbuf->tx_offload = rte_mbuf_tx_offload(
				ip_offset, sizeof(struct rte_ipv4_hdr), 0, 0, 0, 0, 0);
	}

	uint16_t ready = ip_offset ? rte_eth_tx_prepare(port, queue, mbufs, count) : count;
	uint16_t sent = 0;

	/* Some drivers take less than they have room for, so only no progress means full. */
	while (sent < ready) {
		uint16_t taken = rte_eth_tx_burst(port, queue, mbufs + sent, ready - sent);

		if (taken == 0)
			break;
		sent += taken;
	}
	if (sent < count)
		rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
	return sent;
}

bool mica_allocate(struct rte_mempool *pool, struct mica_buffer *buffer)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);

	if (mbuf != NULL)
		describe(mbuf, buffer);
	return mbuf != NULL;
}

void mica_free(const struct mica_buffer *buffer)
{
	rte_pktmbuf_free(buffer->mbuf);
}

bool mica_link_is_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

void mica_ask_for_removals(const struct rte_eth_dev_info *info, struct rte_eth_conf *settings)
{
	settings->intr_conf.rmv = (*info->dev_flags & RTE_ETH_DEV_INTR_RMV) != 0;
}

const char *mica_device_arguments(const struct rte_device *device)
{
	const struct rte_devargs *named = rte_dev_devargs(device);

	if (named == NULL)
		return NULL;
	return named->args != NULL ? named->args : "";
}

uint16_t mica_kernel_mtu(unsigned int interface)
{
	struct ifreq request = { 0 };

	if (if_indextoname(interface, request.ifr_name) == NULL)
		return 0;

	int handle = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (handle < 0)
		return 0;

	bool known = ioctl(handle, SIOCGIFMTU, &request) == 0;

	close(handle);
	return known ? RTE_MIN(request.ifr_mtu, UINT16_MAX) : 0;
}

const char *mica_steer(uint16_t port, uint16_t vlan, uint16_t udp_port, uint16_t queue)
{
	const struct rte_flow_attr ingress = { .ingress = 1 };
	const struct rte_flow_item_vlan tag = { .hdr.vlan_tci = rte_cpu_to_be_16(vlan) };
	const struct rte_flow_item_vlan tag_mask = { .hdr.vlan_tci = RTE_BE16(0x0fff) };
	/* Some drivers want a specification even where every packet matches. */
	const struct rte_flow_item_ipv4 any_ip = { 0 };
	const struct rte_flow_item_udp udp = { .hdr.dst_port = rte_cpu_to_be_16(udp_port) };
	const struct rte_flow_item_udp udp_mask = { .hdr.dst_port = 0xffff };
	struct rte_flow_item pattern[] = {
		{ .type = RTE_FLOW_ITEM_TYPE_ETH },
		{ .type = RTE_FLOW_ITEM_TYPE_VLAN, .spec = &tag, .mask = &tag_mask },
		{ .type = RTE_FLOW_ITEM_TYPE_IPV4, .spec = &any_ip, .mask = &any_ip },
		{ .type = RTE_FLOW_ITEM_TYPE_UDP, .spec = &udp, .mask = &udp_mask },
		{ .type = RTE_FLOW_ITEM_TYPE_END },
	};
	const struct rte_flow_action_queue target = { .index = queue };
	const struct rte_flow_action actions[] = {
		{ .type = RTE_FLOW_ACTION_TYPE_QUEUE, .conf = &target },
		{ .type = RTE_FLOW_ACTION_TYPE_END },
	};
	struct rte_flow_error error = { 0 };

	if (vlan == 0)
		pattern[1] = pattern[0];

	/* rte_flow_validate passes rules that then cannot be created, so it proves nothing. */
	if (rte_flow_create(port, &ingress, vlan ? pattern : pattern + 1, actions, &error) != NULL)
		return NULL;
	return error.message != NULL ? error.message : rte_strerror(rte_errno);
}

int mica_errno(void)
{
	return rte_errno;
}
