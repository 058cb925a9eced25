//! From a URL to an open connection with a server that can hold jobs.

mod link;
mod self_signed;

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use redis::io::tcp::{TcpSettings, socket2::TcpKeepalive};
use redis::{
    Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo, ProtocolVersion,
    RedisConnectionInfo, TlsCertificates, Value,
};
use rustls::pki_types::ServerName;

pub(crate) use self::link::Link;
use crate::url::{Address, Login, Place, Tls, Verify};
use crate::{Error, RedisUrl, Result};

const OLDEST_SERVER: (u32, u32) = (6, 2);
const HOW_TO_TRUST: &str = "name the certificate to trust with ?ca_file=PATH in the URL, or relax \
    the check with ?verify=ca (any host name) or ?verify=none";

pub(crate) struct Dialer<'a> {
    pub url: &'a RedisUrl,
    pub timeout: Duration,
    pub protocol: ProtocolVersion,
}

impl Dialer<'_> {
    pub(crate) fn link(&self) -> Result<Link> {
        match &self.url.place {
            Place::Tcp(address) => self.server(self.tcp(address)),
            Place::Unix(path) => self.server(ConnectionAddr::Unix(path.clone())),
            Place::Sentinel { sentinels, master } => self.through_sentinels(sentinels, master),
        }
    }

    fn through_sentinels(&self, sentinels: &[Address], name: &str) -> Result<Link> {
        let mut failures = Vec::new();
        for sentinel in sentinels {
            match self.ask(sentinel, name).and_then(|master| self.server(self.tcp(&master))) {
                Err(Error::Unreachable { cause, .. }) => {
                    failures.push(format!("through {sentinel}: {cause}"));
                }
                settled => return settled,
            }
        }
        Err(self.unreachable(failures.join("; ")))
    }

    fn ask(&self, sentinel: &Address, name: &str) -> Result<Address> {
        let mut connection =
            self.open(self.tcp(sentinel), &self.url.sentinel_login, ProtocolVersion::RESP2)?;
        let master: Option<(String, u16)> = redis::cmd("SENTINEL")
            .arg(&["GET-MASTER-ADDR-BY-NAME", name])
            .query(&mut connection)
            .map_err(|error| self.unreachable(error))?;
        let master = master.map(|(host, port)| Address { host, port });
        master.ok_or_else(|| self.unreachable(format!("it knows no master named {name}")))
    }

    fn server(&self, address: ConnectionAddr) -> Result<Link> {
        let mut connection = self.open(address, &self.url.login, self.protocol)?;
        self.vet(&mut connection)?;
        // After vetting, since Redis Cluster and Sentinel refuse SELECT with a less helpful error.
        if self.url.db != 0 {
            let selected = redis::cmd("SELECT").arg(self.url.db).exec(&mut connection);
            selected.map_err(|error| self.unreachable(error))?;
        }
        Ok(connection)
    }

    /// Asks with HELLO because, unlike INFO and ROLE, no ACL can forbid it.
    fn vet(&self, connection: &mut Link) -> Result<()> {
        let version = if self.protocol == ProtocolVersion::RESP2 { 2 } else { 3 };
        let hello: HashMap<String, Value> = match redis::cmd("HELLO").arg(version).query(connection)
        {
            Ok(hello) => hello,
            Err(error) if error.code() == Some("NOAUTH") => {
                return Err(self.unreachable("it wants a password: redis://:PASSWORD@HOST"));
            }
            // A proxy may not know the command.
            Err(error) if error.code() == Some("ERR") => return Ok(()),
            Err(error) => return Err(self.unreachable(error)),
        };
        let field = |name: &str| -> String {
            let value = hello.get(name).and_then(|value| redis::from_redis_value_ref(value).ok());
            value.unwrap_or_default()
        };
        let version = field("version");
        let mut numbers = version.split('.').map(|number| number.parse().unwrap_or(u32::MAX));
        let too_old = numbers.next().zip(numbers.next()).is_some_and(|found| found < OLDEST_SERVER);
        let behind_sentinel = matches!(self.url.place, Place::Sentinel { .. });
        match field("mode").as_str() {
            "cluster" => Err(self.unsuitable(
                "it is part of a Redis Cluster, which Sidekiq's data cannot live in; \
                 use a standalone server, with Sentinel for failover",
            )),
            "sentinel" => Err(self.unsuitable(
                "it is a Sentinel; write the URL as redis+sentinel://HOST:PORT/MASTER_NAME",
            )),
            _ if too_old => {
                Err(self.unsuitable(format!("it is {version}; upgrade to 6.2 or later")))
            }
            _ if behind_sentinel && field("role") == "replica" => {
                Err(self.unreachable("the master has become a replica"))
            }
            _ => Ok(()),
        }
    }

    fn tcp(&self, address: &Address) -> ConnectionAddr {
        let Address { host, port } = address.clone();
        match self.url.tls.as_ref().map(|tls| tls.verify == Verify::None) {
            Some(insecure) => ConnectionAddr::TcpTls { host, port, insecure, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        }
    }

    fn open(&self, to: ConnectionAddr, login: &Login, protocol: ProtocolVersion) -> Result<Link> {
        let certificates = self.url.tls.as_ref().map(|tls| self.certificates(tls)).transpose()?;
        let verify = self.url.tls.as_ref().map_or(Verify::Full, |tls| tls.verify);
        let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30));
        let open = || {
            if let (ConnectionAddr::TcpTls { host, port, .. }, Some(files)) = (&to, &certificates)
                && let Ok(host) = ServerName::try_from(host.clone())
                && let Some(config) = self_signed::config(files, &host, verify)?
            {
                let mut link = Link::own_tls(config, (host, *port), &keepalive, self.timeout)?;
                // The HELLO that vets the server also sets the protocol.
                if let Some(password) = &login.password {
                    redis::cmd("AUTH").arg(&login.username).arg(password).exec(&mut link)?;
                }
                return Ok(link);
            }
            let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keepalive);
            let settings = settings(login).set_protocol(protocol);
            let mut info =
                to.into_connection_info()?.set_redis_settings(settings).set_tcp_settings(tcp);
            if let Some(certificates) = certificates {
                info = Client::build_with_tls(info, certificates)?.get_connection_info().clone();
                let mut address = info.addr().clone();
                address.set_danger_accept_invalid_hostnames(verify == Verify::Ca);
                info = info.set_addr(address);
            }
            let connection = Client::open(info)?.get_connection_with_timeout(self.timeout)?;
            connection.set_write_timeout(Some(self.timeout))?;
            let link = Link::Stock(Box::new(connection));
            link.set_read_timeout(Some(self.timeout))?;
            Ok(link)
        };
        open().map_err(|error: redis::RedisError| match error.is_timeout() {
            true => self.unreachable(format!("no answer within {:?}", self.timeout)),
            false => self.unreachable(error),
        })
    }

    /// Read at every connection, so that renewed certificates need no restart.
    fn certificates(&self, files: &Tls) -> Result<TlsCertificates> {
        // Fails only if the host program has chosen a provider, which then serves us too.
        #[allow(deprecated, reason = "its post-quantum successor takes minutes to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let read = |path: &Option<PathBuf>| {
            let Some(path) = path else { return Ok(None) };
            let unreadable = |error| self.unreachable(format!("{}: {error}", path.display()));
            std::fs::read(path).map(Some).map_err(unreadable)
        };
        let client_tls = read(&files.cert)?
            .zip(read(&files.key)?)
            .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        Ok(TlsCertificates { client_tls, root_cert: read(&files.ca)? })
    }

    fn unreachable(&self, cause: impl ToString) -> Error {
        // That is how a socket's timeout shows.
        let would_block = std::io::Error::from_raw_os_error(libc::EAGAIN).to_string();
        let cause = cause.to_string().replace(&would_block, "it did not answer in time");
        // A server that does not know a command quotes its arguments.
        let cause = [&self.url.login, &self.url.sentinel_login]
            .into_iter()
            .filter_map(|login| login.password.as_deref().filter(|password| !password.is_empty()))
            .fold(cause, |cause, password| cause.replace(password, "***"));
        let cause = match cause.contains("invalid peer certificate") {
            true => format!("{cause}; {HOW_TO_TRUST}"),
            false => cause,
        };
        Error::Unreachable { url: self.url.to_string(), cause }
    }

    fn unsuitable(&self, cause: impl ToString) -> Error {
        Error::Unsuitable { url: self.url.to_string(), cause: cause.to_string() }
    }
}

fn settings(login: &Login) -> RedisConnectionInfo {
    let mut settings = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(username) = &login.username {
        settings = settings.set_username(username);
    }
    if let Some(password) = &login.password {
        settings = settings.set_password(password);
    }
    settings
}
