//! A panic in any thread ends the process: a thread that unwound alone would leave its partitions
//! locked or unserved.

use std::fs;
use std::os::unix::net::UnixDatagram;

pub fn abort_on_any() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        log::error!("stopping at once: the panic above is a bug in mica");
        if fs::read_link("/proc/self/fd/2").is_ok_and(|log| log == *"/dev/null") {
            tell_syslog(&format!("stopping at once, for a bug: {panic}"));
        }
        std::process::abort();
    }));
}

fn tell_syslog(message: &str) {
    const DAEMON_CRITICAL: i32 = libc::LOG_DAEMON | libc::LOG_CRIT;
    let line = format!("<{DAEMON_CRITICAL}>mica[{}]: {message}", std::process::id());
    // There is nobody left to tell if this fails.
    let _ = UnixDatagram::unbound().and_then(|socket| {
        socket.set_nonblocking(true)?;
        socket.send_to(line.as_bytes(), "/dev/log")
    });
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;
    use std::{env, thread};

    use nix::sys::resource::{Resource, setrlimit};

    use crate::process::{Config, Process};

    const IS_CHILD: &str = "MICA_TEST_PANICS";

    #[test]
    fn a_panic_in_one_thread_ends_the_process_and_says_why() {
        if env::var_os(IS_CHILD).is_some() {
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            let _process = Process::start(&Config::default()).unwrap();
            let _ = thread::spawn(|| panic!("the worker's last words")).join();
            return;
        }
        let this_test = thread::current().name().unwrap().to_owned();
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--exact", &this_test, "--nocapture"]);
        let output = child.env(IS_CHILD, "1").output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&output.stderr).contains("the worker's last words"));
    }
}
