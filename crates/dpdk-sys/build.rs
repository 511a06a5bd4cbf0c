//! Finds DPDK with pkg-config, compiles the shim, and generates the bindings.

fn main() {
    println!("cargo::rerun-if-changed=src");
    #[cfg(feature = "link")]
    if let Err(error) = link::run() {
        println!("cargo::error={}", error.to_string().replace('\n', " "));
        println!("cargo::error=DPDK needs the packages libdpdk-dev, libclang-dev and pkg-config");
    }
}

#[cfg(feature = "link")]
mod link {
    use std::env;
    use std::error::Error;
    use std::path::Path;
    use std::process::Command;

    const FUNCTIONS: &[&str] = &[
        "mica_.*",
        "rte_eal_(init|cleanup|alarm_set|hotplug_add)",
        "rte_(version|strerror|get_next_lcore|lcore_cpuset|lcore_to_socket_id)",
        "rte_thread_(register|set_affinity)",
        "rte_timer_(subsystem_init|subsystem_finalize|manage)",
        "rte_(bus_name|dev_(bus|name|remove|event_callback_register))",
        "rte_(pktmbuf_pool_create|mempool_avail_count|mempool_free)",
        "rte_eth_dev_(info_get|get_name_by_port|get_port_by_name|socket_id|callback_register)",
        "rte_eth_dev_(configure|adjust_nb_rx_tx_desc|set_mtu|vlan_filter|default_mac_addr_set)",
        "rte_eth_dev_(start|stop|reset|close|is_removed)",
        "rte_eth_(find_next_(owned_by|of)|macaddr_get|[rt]x_queue_setup|stats_(get|reset))",
        "rte_flow_flush",
    ];

    pub fn run() -> Result<(), Box<dyn Error>> {
        let library = pkg_config::Config::new()
            .atleast_version("22.11")
            .cargo_metadata(false)
            .probe("libdpdk")?;

        // The headers need `-include` and `-march`, which the pkg-config crate does not pass on.
        let tool = env::var_os("PKG_CONFIG").unwrap_or("pkg-config".into());
        let output = Command::new(tool).args(["--cflags", "libdpdk"]).output()?;
        // They declare the functions on CPU sets only with the GNU extensions.
        let flags = String::from_utf8(output.stdout)? + " -D_GNU_SOURCE";

        // The shim holds the inlined receive and send paths, which are too slow unoptimised.
        cc::Build::new()
            .file("src/shim.c")
            .flags(flags.split_whitespace())
            .opt_level(3)
            .try_compile("mica_dpdk_shim")?;
        for path in &library.link_paths {
            println!("cargo::rustc-link-search=native={}", path.display());
        }
        for name in &library.libs {
            println!("cargo::rustc-link-lib={name}");
        }

        bindgen::builder()
            .header("src/shim.h")
            .clang_args(flags.split_whitespace())
            .allowlist_function(FUNCTIONS.join("|"))
            .allowlist_var("MICA_.*|RTE_MAX_(LCORE|ETHPORTS)|RTE_PKTMBUF_HEADROOM")
            .allowlist_var("RTE_ETH_(NAME_MAX_LEN|DEV_NO_OWNER|ALL)")
            .opaque_type("rte_(mbuf|mempool|device|bus)")
            .prepend_enum_name(false)
            .derive_default(true)
            .generate_comments(false)
            .generate()?
            .write_to_file(Path::new(&env::var("OUT_DIR")?).join("bindings.rs"))?;
        Ok(())
    }
}
