//! Reads `cache_redis`, and the password and certificate files that it names.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};

use super::RedisServer;
use super::addresses::Addresses;
use super::tls::TlsSettings;
use crate::nginx::core::conf::Arg;
use crate::nginx::core::parameters;
use crate::nginx::{Conf, ConfResult};
use crate::policy::redis::{Commands, address, password};

const DEFAULT_PORT: u16 = 6379;
const PARAMETERS: [&str; 7] =
    ["user=", "password_file=", "db=", "timeout=", "tls", "tls_ca=", "tls_name="];

pub struct Settings {
    pub addresses: Addresses,
    /// `AUTH` and `SELECT`, where they are needed. A new connection sends them first.
    pub login: Commands,
    pub timeout: Duration,
    pub identity: String,
    pub tls: Option<TlsSettings>,
}

pub fn declare(conf: &mut Conf) -> ConfResult {
    let server = RedisServer::named(conf, conf.arguments()[0])?;
    let duplicate = |_| format!("duplicate Redis server \"{}\", rename one", server.name).into();
    server.settings.set(Settings::read(conf)?).map_err(duplicate)
}

impl Settings {
    pub fn read(conf: &mut Conf) -> ConfResult<Self> {
        let args = conf.arguments();
        if args.len() < 2 {
            let cure = "use \"cache_redis NAME ADDRESS\"";
            return Err(format!(
                "invalid number of arguments in \"cache_redis\" directive, {cure}"
            )
            .into());
        }
        let [user, password_file, db, timeout, tls, tls_ca, tls_name] =
            parameters::parse(&args[2..], PARAMETERS)?;
        if args[1].0.starts_with(b"redis://") || args[1].0.starts_with(b"rediss://") {
            // Not quoted, since a URL may hold a password.
            return Err("a Redis address is not a URL, use host:port or unix:path".into());
        }
        let name = address::host_and_port(args[1].0)
            .filter(|(host, _)| host.parse::<IpAddr>().is_err())
            .map(|(host, port)| (host.into(), port.unwrap_or(DEFAULT_PORT)));
        let addresses = Addresses::new(name, conf.addresses(args[1], Some(DEFAULT_PORT))?);

        let mut login = Commands::default();
        match (user, password_file.map(|path| read_password(conf, path)).transpose()?) {
            (Some(user), Some(password)) => _ = login.push(&[b"AUTH", user.0, &password]),
            (None, Some(password)) => _ = login.push(&[b"AUTH", password.as_slice()]),
            (Some(_), None) => {
                return Err("\"user=\" needs a password, add \"password_file=\"".into());
            }
            (None, None) => {}
        }
        let db = db.map_or(Ok(0), |arg| arg.number("db", 0..=i32::MAX as u64))?;
        if db != 0 {
            login.push(&[b"SELECT", db.to_string().as_bytes()]);
        }

        let timeout = timeout.unwrap_or(Arg(b"1s"));
        let duration = timeout.duration("timeout")?;
        if duration.is_zero() || duration > Duration::from_secs(3600) {
            return Err(timeout.invalid("timeout", "a time from 1ms to 1h"));
        }
        let identity = format!("\"{}\" {db} \"{}\"", args[1], user.unwrap_or(Arg(b"default")));
        if tls.is_none() && tls_ca.or(tls_name).is_some() {
            return Err("\"tls_ca=\" and \"tls_name=\" need \"tls\", add it".into());
        }
        let tls = tls.map(|_| read_tls(conf, args[1], tls_ca, tls_name)).transpose()?;
        Ok(Self { addresses, login, timeout: duration, identity, tls })
    }
}

fn read_tls(
    conf: &Conf,
    address: Arg,
    ca: Option<Arg>,
    name: Option<Arg>,
) -> ConfResult<TlsSettings> {
    let host = address::host_and_port(address.0).map(|(host, _)| host.as_bytes());
    let name = name.map(|name| name.0).or(host);
    let name = name.ok_or("a unix socket has no name for TLS to verify, add \"tls_name=\"")?;
    let name = ServerName::try_from(name).map_err(|_| {
        Arg(name).invalid("TLS name", "a host name or an IP address in \"tls_name=\"")
    })?;

    let Some(path) = ca.map(|ca| conf.conf_path(ca)) else {
        let cure = "the system has no CA certificates, install them or add \"tls_ca=\"";
        return Ok(
            TlsSettings::new(rustls_native_certs::load_native_certs().certs, name).ok_or(cure)?
        );
    };
    let refuse = |cause: &dyn Display| {
        let shown = path.display();
        format!("cannot use CA file \"{shown}\": {cause}, name a readable file of PEM certificates")
    };
    // Opening a pipe would wait for ever, and reading a device might never end.
    if !path.metadata().map_err(|error| refuse(&error))?.is_file() {
        return Err(refuse(&"it is not a regular file").into());
    }
    let trusted = CertificateDer::pem_file_iter(&path).and_then(Iterator::collect);
    let settings = TlsSettings::new(trusted.map_err(|error| refuse(&error))?, name);
    Ok(settings.ok_or_else(|| refuse(&"it holds no certificate"))?)
}

fn read_password(conf: &Conf, arg: Arg) -> ConfResult<Vec<u8>> {
    let path = conf.conf_path(arg);
    let (shown, mut content) = (path.display(), Vec::new());
    File::open(&path)
        .and_then(|file| file.take(password::MAX_FILE as u64 + 1).read_to_end(&mut content))
        .map_err(|error| {
            format!(
                "cannot read password file \"{shown}\": {error}, check its path and permissions"
            )
        })?;
    Ok(password::parse(&content).map_err(|fault| format!("password file \"{shown}\" {fault}"))?)
}
