//! The system's Cyrus SASL, with the accounts and the mechanisms that are set up for memcached.
//!
//! The library is loaded at run time and never unloaded. Its plug-ins are not all safe in threads,
//! so every call holds one lock.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};
use std::sync::{Mutex, MutexGuard};
use std::{env, io, slice};

use libloading::Library;
use mica_protocol::Sasl;

use super::Answer;
use crate::log_limited;

/// Debian's name, and that of Red Hat, SUSE and Alpine.
const LIBRARIES: [&str; 2] = ["libsasl2.so.2", "libsasl2.so.3"];
const SERVICE: &CStr = c"memcached";

// From sasl.h.
const OK: c_int = 0;
const CONTINUE: c_int = 1;
const CALLBACK_LOG: libc::c_ulong = 2;
const LOG_ERROR: c_int = 1;
const LOG_WARNING: c_int = 3;
const PATH_TYPE_CONFIG: c_int = 1;
const PROPERTY_SECURITY: c_int = 101;
const NO_ANONYMOUS: c_uint = 0x10;

static LOCK: Mutex<()> = Mutex::new(());

/// A `sasl_conn_t *`.
type Handle = *mut c_void;
type Text = *const c_char;

#[derive(Debug)]
pub struct Cyrus {
    host: Option<CString>,
    server_new: unsafe extern "C" fn(
        Text,
        Text,
        Text,
        Text,
        Text,
        *const Callback,
        c_uint,
        *mut Handle,
    ) -> c_int,
    set_property: unsafe extern "C" fn(Handle, c_int, *const c_void) -> c_int,
    list: unsafe extern "C" fn(
        Handle,
        Text,
        Text,
        Text,
        Text,
        *mut Text,
        *mut c_uint,
        *mut c_int,
    ) -> c_int,
    start: unsafe extern "C" fn(Handle, Text, Text, c_uint, *mut Text, *mut c_uint) -> c_int,
    step: unsafe extern "C" fn(Handle, Text, c_uint, *mut Text, *mut c_uint) -> c_int,
    dispose: unsafe extern "C" fn(*mut Handle),
}

/// One client's login, between its steps.
#[derive(Debug)]
pub struct Exchange {
    handle: Handle,
    dispose: unsafe extern "C" fn(*mut Handle),
}

// SAFETY: a handle is tied to no thread, and is used only under the lock.
unsafe impl Send for Exchange {}

/// `sasl_callback_t`.
#[repr(C)]
struct Callback {
    id: libc::c_ulong,
    procedure: Option<unsafe extern "C" fn(*mut c_void, c_int, Text) -> c_int>,
    context: usize,
}

/// `sasl_security_properties_t`.
#[repr(C)]
#[derive(Default)]
struct Security {
    least_strength: c_uint,
    most_strength: c_uint,
    buffer_bytes: c_uint,
    flags: c_uint,
    property_names: usize,
    property_values: usize,
}

static CALLBACKS: [Callback; 2] = [
    Callback {
        id: CALLBACK_LOG,
        procedure: Some(log_line),
        context: 0,
    },
    Callback {
        id: 0,
        procedure: None,
        context: 0,
    },
];

impl Cyrus {
    pub fn load() -> io::Result<Self> {
        let unavailable = |cause: &dyn std::fmt::Display| {
            io::Error::other(format!(
                "-S cannot use Cyrus SASL ({cause}): install it, as with `apt-get install \
                 libsasl2-modules`, or name a file of user:password lines in MEMCACHED_SASL_PWDB"
            ))
        };
        // SAFETY: the library has no initialisers that need anything of the caller.
        let open = |name| unsafe { Library::new(name) };
        let library = open(LIBRARIES[0]).or_else(|error| open(LIBRARIES[1]).or(Err(error)));
        let library = Box::leak(Box::new(library.map_err(|error| unavailable(&error))?));

        let (cyrus, status) = Self::initialise(library).map_err(|error| unavailable(&error))?;
        if status != OK {
            return Err(unavailable(&format_args!("it fails with code {status}")));
        }
        match cyrus.step(Sasl::List, &mut None) {
            Answer::Mechanisms(names) => log::info!("Cyrus SASL offers {names}"),
            _ => log::warn!(
                "nobody can log in: Cyrus SASL has no mechanism; see mech_list in its \
                 memcached.conf, or `apt-get install libsasl2-modules`"
            ),
        }
        Ok(cyrus)
    }

    fn initialise(library: &'static Library) -> Result<(Self, c_int), libloading::Error> {
        let _lock = lock();
        // SAFETY: each function has the type that sasl.h gives it. The library copies the path, and
        // keeps the callbacks and the name, which are static.
        unsafe {
            let set_path: unsafe extern "C" fn(c_int, Text) -> c_int =
                *library.get(b"sasl_set_path")?;
            let server_init: unsafe extern "C" fn(*const Callback, Text) -> c_int =
                *library.get(b"sasl_server_init")?;
            let cyrus = Self {
                host: super::realm().and_then(|host| CString::new(host).ok()),
                server_new: *library.get(b"sasl_server_new")?,
                set_property: *library.get(b"sasl_setprop")?,
                list: *library.get(b"sasl_listmech")?,
                start: *library.get(b"sasl_server_start")?,
                step: *library.get(b"sasl_server_step")?,
                dispose: *library.get(b"sasl_dispose")?,
            };
            if let Some(directory) = configuration_directory() {
                set_path(PATH_TYPE_CONFIG, directory.as_ptr());
            }
            Ok((cyrus, server_init(CALLBACKS.as_ptr(), SERVICE.as_ptr())))
        }
    }

    pub fn step(&self, step: Sasl<'_>, exchange: &mut Option<Exchange>) -> Answer {
        let current = match step {
            Sasl::Step { .. } => exchange.take(),
            Sasl::List | Sasl::Start { .. } => self.begin(),
        };
        match (current.as_ref().and_then(|one| self.call(one, step)), step) {
            (Some((OK, names)), Sasl::List) => {
                Answer::Mechanisms(String::from_utf8_lossy(&names).into())
            }
            (Some((CONTINUE, challenge)), _) => {
                *exchange = current;
                Answer::Challenge(challenge)
            }
            (outcome, _) => Answer::Verdict {
                accepted: matches!(outcome, Some((OK, _))),
            },
        }
    }

    fn begin(&self) -> Option<Exchange> {
        let host = self.host.as_deref().map_or(null(), CStr::as_ptr);
        let security = Security {
            flags: NO_ANONYMOUS,
            ..Security::default()
        };
        let mut exchange = Exchange {
            handle: null_mut(),
            dispose: self.dispose,
        };
        let (handle, none) = (&raw mut exchange.handle, null());
        // SAFETY: the strings end in NUL, and the library copies them and the properties. The
        // handle is used only once it has been made.
        let made = unsafe {
            let _lock = lock();
            (self.server_new)(SERVICE.as_ptr(), none, host, none, none, null(), 0, handle) == OK
                && (self.set_property)(*handle, PROPERTY_SECURITY, (&raw const security).cast())
                    == OK
        };
        made.then_some(exchange)
    }

    /// The library's status, and what it has for the client if that is not a failure.
    fn call(&self, exchange: &Exchange, step: Sasl<'_>) -> Option<(c_int, Vec<u8>)> {
        let (mechanism, data) = match step {
            Sasl::List => (&[][..], &[][..]),
            Sasl::Start { mechanism, data } => (mechanism, data),
            Sasl::Step { data } => (&[][..], data),
        };
        let mechanism = CString::new(mechanism).ok()?;
        let input_bytes = c_uint::try_from(data.len()).ok()?;
        // Some plug-ins count on a NUL after their input.
        let terminated = [data, &[0]].concat();
        let input = match data {
            [] => null(),
            _ => terminated.as_ptr().cast(),
        };
        let (mut output, mut output_bytes): (Text, c_uint) = (null(), 0);
        let (handle, out, out_bytes) = (exchange.handle, &raw mut output, &raw mut output_bytes);

        let _lock = lock();
        // SAFETY: the handle is live, the strings end in NUL, and `input` has `input_bytes`. The
        // output has the length that is reported, and lasts until the next call on the handle.
        unsafe {
            let status = match step {
                Sasl::List => {
                    let (ends, gap) = (c"".as_ptr(), c" ".as_ptr());
                    (self.list)(handle, null(), ends, gap, ends, out, out_bytes, null_mut())
                }
                Sasl::Start { .. } => (self.start)(
                    handle,
                    mechanism.as_ptr(),
                    input,
                    input_bytes,
                    out,
                    out_bytes,
                ),
                Sasl::Step { .. } => (self.step)(handle, input, input_bytes, out, out_bytes),
            };
            let said = match matches!(status, OK | CONTINUE) && !output.is_null() {
                true => slice::from_raw_parts(output.cast(), output_bytes as usize),
                false => &[],
            };
            Some((status, said.to_vec()))
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let _lock = lock();
        // SAFETY: the handle is null, which is allowed, or live and not used again.
        unsafe { (self.dispose)(&raw mut self.handle) }
    }
}

fn lock() -> MutexGuard<'static, ()> {
    LOCK.lock().expect("a panic ends the process")
}

/// Where memcached looks for `memcached.conf`, which may also be a directory that holds it.
fn configuration_directory() -> Option<CString> {
    let usual = || {
        let places = ["/etc/sasl", "/etc/sasl2"].map(Path::new).into_iter();
        let mut places = places.flat_map(|place| [place.join("memcached.conf"), place.into()]);
        places.find(|place| place.join("memcached.conf").exists())
    };
    let directory = env::var_os("SASL_CONF_PATH").or_else(|| usual().map(PathBuf::into_os_string));
    CString::new(directory?.into_vec()).ok()
}

/// The levels beyond warnings may show passwords.
unsafe extern "C" fn log_line(_context: *mut c_void, level: c_int, message: Text) -> c_int {
    if !message.is_null() {
        // SAFETY: the library passes a string that ends in NUL.
        let message = unsafe { CStr::from_ptr(message) }.to_string_lossy();
        match level {
            LOG_ERROR => log_limited!(Warn, "SASL: {message}"),
            2..=LOG_WARNING => log_limited!(Debug, "SASL: {message}"),
            _ => {}
        }
    }
    OK
}
