/*
 * Preloaded, it makes a virtual device behave as the drivers of real NICs do, and says on standard
 * error what the program asked of it.
 *
 * QUIRKS lists the behaviours. Each line written to the FIFO at QUIRKS_FAULTS makes the last port
 * that started go deaf until it is started again, and reports that in one driver's way.
 */

#define _GNU_SOURCE
#define ALLOW_EXPERIMENTAL_API
#define ALLOW_INTERNAL_API

#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>

#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_timer.h>

#define REAL(function) ((typeof(&function))dlsym(RTLD_NEXT, #function))
#define SAY(format, ...) fprintf(stderr, "quirks: " format "\n", ##__VA_ARGS__)

/* DPDK exports these for its drivers, in a header that is not always installed. */
struct rte_eth_dev *rte_eth_dev_allocated(const char *name);
int rte_eth_dev_callback_process(struct rte_eth_dev *, enum rte_eth_event_type, void *);

static uint16_t last_port;
static char last_name[RTE_ETH_NAME_MAX_LEN];
static atomic_bool hung, recovering, broken, filters_tags;
static struct rte_timer watchdog;

static bool has(const char *quirk)
{
	return strstr(getenv("QUIRKS"), quirk) != NULL;
}

static void report(enum rte_eth_event_type event)
{
	rte_eth_dev_callback_process(rte_eth_dev_allocated(last_name), event, NULL);
}

static uint16_t receive_nothing(void *queue, struct rte_mbuf **buffers, uint16_t count)
{
	return 0;
}

static void *inject_faults(void *unused)
{
	FILE *faults = fopen(getenv("QUIRKS_FAULTS"), "r+");
	char fault[32];

	while (fscanf(faults, "%31s", fault) == 1) {
		rte_eth_fp_ops[last_port].rx_pkt_burst = receive_nothing;
		hung = strcmp(fault, "hang") == 0;
		broken = strcmp(fault, "break") == 0;
		recovering = strcmp(fault, "recovering") == 0;

		if (strcmp(fault, "reset") == 0 || broken)
			report(RTE_ETH_EVENT_INTR_RESET);
		else if (recovering)
			report(RTE_ETH_EVENT_ERR_RECOVERING);
		else if (strcmp(fault, "recovered") == 0)
			report(RTE_ETH_EVENT_RECOVERY_SUCCESS);
		else if (strcmp(fault, "remove") == 0)
			report(RTE_ETH_EVENT_INTR_RMV);
		else if (strcmp(fault, "unbind") == 0)
			rte_dev_event_callback_process(last_name, RTE_DEV_EVENT_REMOVE);
	}
	return NULL;
}

/* ENA finds a hang by a timer on the thread that started the port. */
static void check_for_hang(struct rte_timer *timer, void *unused)
{
	if (atomic_exchange(&hung, false))
		report(RTE_ETH_EVENT_INTR_RESET);
}

int rte_eth_dev_start(uint16_t port)
{
	static pthread_t injector;

	if (broken)
		return -EIO;
	last_port = port;
	rte_eth_dev_get_name_by_port(port, last_name);
	if (injector == 0)
		pthread_create(&injector, NULL, inject_faults, NULL);
	rte_timer_reset(&watchdog, rte_get_timer_hz() / 10, PERIODICAL, rte_lcore_id(),
			check_for_hang, NULL);
	return REAL(rte_eth_dev_start)(port);
}

int rte_eth_dev_stop(uint16_t port)
{
	if (recovering)
		abort();
	rte_timer_stop_sync(&watchdog);
	return REAL(rte_eth_dev_stop)(port);
}

/* A virtual function may come back from a reset with another address. */
int rte_eth_dev_reset(uint16_t port)
{
	struct rte_ether_addr address;

	if (has("reset-fails"))
		return -EIO;
	if (!has("virtual-function"))
		return REAL(rte_eth_dev_reset)(port);
	rte_eth_random_addr(address.addr_bytes);
	return rte_eth_dev_default_mac_addr_set(port, &address);
}

int rte_eth_dev_info_get(uint16_t port, struct rte_eth_dev_info *info)
{
	int result = REAL(rte_eth_dev_info_get)(port, info);

	if (has("mtu-1460")) {
		info->max_mtu = 1460;
		info->if_index = 0;
	}
	if (has("vlan-filter"))
		info->rx_offload_capa |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
	return result;
}

int rte_eth_dev_configure(uint16_t port, uint16_t receiving, uint16_t sending,
			  const struct rte_eth_conf *settings)
{
	if (has("power-of-two") && !rte_is_power_of_2(receiving))
		return -EINVAL;
	filters_tags = settings->rxmode.offloads & RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
	return REAL(rte_eth_dev_configure)(port, receiving, sending, settings);
}

int rte_eth_dev_vlan_filter(uint16_t port, uint16_t vlan, int on)
{
	if (!filters_tags || !on)
		return -ENOSYS;
	SAY("VLAN %u passes", vlan);
	return 0;
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t size, unsigned int socket,
			   const struct rte_eth_rxconf *settings, struct rte_mempool *pool)
{
	if (settings != NULL && settings->rx_drop_en)
		SAY("queue %u drops when full", queue);
	return REAL(rte_eth_rx_queue_setup)(port, queue, size, socket, settings, pool);
}

struct rte_flow *rte_flow_create(uint16_t port, const struct rte_flow_attr *attributes,
				 const struct rte_flow_item pattern[],
				 const struct rte_flow_action actions[], struct rte_flow_error *error)
{
	uint16_t queue = ((const struct rte_flow_action_queue *)actions[0].conf)->index;

	if (!has("no-rule-for-queue-0") || queue == 0) {
		error->message = "Invalid queue ID.";
		return NULL;
	}
	SAY("a rule for queue %u", queue);
	return (struct rte_flow *)&last_port;
}

int rte_flow_flush(uint16_t port, struct rte_flow_error *error)
{
	SAY("no rules");
	return 0;
}

int rte_eth_link_get_nowait(uint16_t port, struct rte_eth_link *link)
{
	struct timespec start, now;

	if (has("slow-link")) {
		SAY("the link is asked for");
		clock_gettime(CLOCK_THREAD_CPUTIME_ID, &start);
		do
			clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
		while ((now.tv_sec - start.tv_sec) * 1000000000L + now.tv_nsec - start.tv_nsec < 10000000);
	}
	return REAL(rte_eth_link_get_nowait)(port, link);
}
