//! Where to listen, and for which protocols: `-l -p -s -a -b -B`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::extended::Extended;
use super::{CommonArgs, DEFAULT_PORT, Notices};
use crate::listen::{self, Endpoint, Host, Protocol};

/// What `sockaddr_un` holds.
const SOCKET_NAME_BYTES: usize = 107;

impl CommonArgs {
    pub(super) fn listen(
        &self,
        default_host: Host,
        extended: &Extended,
        notices: &mut Notices,
    ) -> Result<listen::Config, String> {
        let mut config = listen::Config {
            endpoints: vec![default_host.into()],
            tcp_port: None,
            unix_socket: None,
            unix_mode: notices.file_mode(&self.unix_mask),
            backlog: notices.backlog(&self.listen_backlog),
            protocol: self.narrow(self.protocol)?,
            tls: self.enable_ssl.then_some(extended.tls.client_certificates),
            mark: extended.socket_mark,
        };
        let port =
            (self.port.as_deref()).map_or(Ok(Some(DEFAULT_PORT)), |port| notices.port("-p", port));
        let endpoints = self.endpoints(notices);

        let Some(path) = &self.unix_socket else {
            config.tcp_port = port?;
            config.endpoints = endpoints?.unwrap_or(config.endpoints);
            return Ok(config);
        };
        if self.port.is_some() && port != Ok(None) {
            notices.add("-p has no effect: -s turns the network off");
        }
        // Native ports may still use the addresses. If they are bad, those stay on this machine.
        config.endpoints = match endpoints {
            Ok(endpoints) => endpoints.unwrap_or(config.endpoints),
            Err(error) => {
                notices.add(format!(
                    "{error}; it has no effect, since -s turns the network off"
                ));
                vec![Host::Loopback.into()]
            }
        };
        let name = &path.as_bytes()[..path.len().min(SOCKET_NAME_BYTES)];
        if name.is_empty() {
            return Err("-s: expected the socket's path".into());
        }
        if name.len() < path.len() {
            notices.add(format!(
                "-s: a socket's path is cut to {SOCKET_NAME_BYTES} bytes"
            ));
        }
        config.unix_socket = Some(self.file_to_make(OsStr::from_bytes(name)));
        Ok(config)
    }

    /// `None` without `-l`.
    fn endpoints(&self, notices: &mut Notices) -> Result<Option<Vec<Endpoint>>, String> {
        let mut endpoints = Vec::new();
        for (index, list) in self.listen.iter().enumerate() {
            // memcached skips a list whose text is part of the earlier ones, so it may be wrong.
            let optional = self.listen[..index].join(",").contains(list);
            let entries = list.split([',', ';']).map(str::trim);
            for entry in entries.filter(|entry| !entry.is_empty()) {
                match self
                    .endpoint(entry)
                    .map_err(|error| format!("-l {entry}: {error}"))
                {
                    Ok(endpoint) => {
                        let remarks = endpoint.remarks.iter();
                        remarks.for_each(|remark| notices.add(format!("-l {entry}: {remark}")));
                        endpoints.push(Endpoint {
                            optional,
                            ..endpoint
                        });
                    }
                    Err(error) if optional => notices.add(error),
                    Err(error) => return Err(error),
                }
            }
        }
        match (endpoints.is_empty(), self.listen.is_empty()) {
            (true, true) => Ok(None),
            // An unset variable in a script must not fall back to every interface.
            (true, false) => Err("-l: expected an address".into()),
            (false, _) => Ok(Some(endpoints)),
        }
    }

    fn endpoint(&self, entry: &str) -> Result<Endpoint, String> {
        let mut endpoint: Endpoint = entry.parse()?;
        if endpoint.security.is_some() && !self.enable_ssl {
            return Err("notls:, btls: and mtls: need -Z".into());
        }
        if let Some(asked) = endpoint.protocol {
            let named = Some(asked).filter(|&asked| asked != Protocol::Auto);
            endpoint.protocol = Some(self.narrow(named)?);
            if endpoint.protocol != Some(asked) {
                endpoint
                    .remarks
                    .push("only the protocol that can log in is spoken");
            }
        }
        Ok(endpoint)
    }

    /// A protocol without a way to log in must not be spoken beside one with.
    fn narrow(&self, asked: Option<Protocol>) -> Result<Protocol, String> {
        match (self.auth_file.is_some(), self.enable_sasl, asked) {
            (true, false, None | Some(Protocol::Ascii)) => Ok(Protocol::Ascii),
            (true, false, _) => Err("-Y logs in text clients only; add -S for binary ones".into()),
            (false, true, None | Some(Protocol::Binary)) => Ok(Protocol::Binary),
            (false, true, _) => Err("-S logs in binary clients only; add -Y for text ones".into()),
            _ => Ok(asked.unwrap_or(Protocol::Auto)),
        }
    }
}
