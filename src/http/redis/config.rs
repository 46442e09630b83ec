//! Reads `cache_redis`, and the password file that it names.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use super::RedisServer;
use crate::nginx::core::conf::Arg;
use crate::nginx::core::parameters;
use crate::nginx::event::socket::Address;
use crate::nginx::{Conf, ConfResult};
use crate::policy::redis::{Commands, password};

const DEFAULT_PORT: u16 = 6379;
const PARAMETERS: [&str; 4] = ["user=", "password_file=", "db=", "timeout="];

pub struct Settings {
    pub addresses: Vec<Address>,
    /// `AUTH` and `SELECT`, where they are needed. A new connection sends them first.
    pub login: Commands,
    pub timeout: Duration,
    pub identity: String,
}

pub fn declare(conf: &mut Conf) -> ConfResult {
    let server = RedisServer::named(conf, conf.arguments()[0])?;
    let duplicate = |_| format!("duplicate Redis server \"{}\", rename one", server.name).into();
    server.settings.set(Settings::read(conf)?).map_err(duplicate)
}

impl Settings {
    pub fn read(conf: &mut Conf) -> ConfResult<Self> {
        let words = conf.arguments();
        let [user, password_file, db, timeout] = parameters::parse(&words[2..], PARAMETERS)?;
        if words[1].0.starts_with(b"redis://") || words[1].0.starts_with(b"rediss://") {
            // Not quoted, since a URL may hold a password.
            return Err("a Redis address is not a URL, use host:port or unix:path".into());
        }
        let addresses = conf.addresses(words[1], Some(DEFAULT_PORT))?;

        let mut login = Commands::default();
        match (user, password_file.map(|path| read_password(conf, path)).transpose()?) {
            (Some(user), Some(password)) => _ = login.push(&[b"AUTH", user.0, &password]),
            (None, Some(password)) => _ = login.push(&[b"AUTH", password.as_slice()]),
            (Some(_), None) => {
                return Err("\"user=\" needs a password, add \"password_file=\"".into());
            }
            (None, None) => {}
        }
        let db = db.map_or(Ok(0), |word| word.number("db", 0..=i32::MAX as u64))?;
        if db != 0 {
            login.push(&[b"SELECT", db.to_string().as_bytes()]);
        }

        let timeout = timeout.unwrap_or(Arg(b"1s"));
        let duration = timeout.duration("timeout")?;
        if duration.is_zero() || duration > Duration::from_secs(3600) {
            return Err(timeout.invalid("timeout", "a time from 1ms to 1h"));
        }
        let identity = format!("\"{}\" {db} \"{}\"", words[1], user.unwrap_or(Arg(b"default")));
        Ok(Self { addresses, login, timeout: duration, identity })
    }
}

fn read_password(conf: &Conf, word: Arg) -> ConfResult<Vec<u8>> {
    let path = conf.conf_path(word);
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
