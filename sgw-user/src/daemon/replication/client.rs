//! The connection to Valkey or Redis, and the keys that a pair has there.
//!
//! | `sgw:{NAME}:` | Holds |
//! |---|---|
//! | `term` | The [`Term`]. It changes only in transactions that watch it |
//! | `lease` | Nothing. It expires unless the active gateway renews it |
//! | `journal` | The stream of entries |
//! | `standby` | The standby's [`Heartbeat`]. It expires |
//! | `silence` | See [`Store::count_silence`] |
//! | `packets` | Packets that reached a gateway after it had given up the role. It expires |

use std::{net::IpAddr, thread, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use redis::{
    Client, ClientTlsConfig, Connection, ConnectionAddr, ConnectionInfo, FromRedisValue, Pipeline,
    TlsCertificates, cmd, io::tcp::TcpSettings, pipe,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Settings,
    entry::Id,
    partner::{Contact, Run},
};

/// The store adds one to `silence` this often.
const SILENCE_TICK: Duration = Duration::from_millis(300);
/// A renewal deletes `silence`, so it reaches this only if renewals stop.
const SILENT: u64 = 2;
/// If an active gateway is cut off, `silence` shows it after this time.
pub(super) const SILENCE_SHOWS: Duration = Duration::from_secs(1);
pub(super) const ENTRIES_IN_A_READ: usize = 64;
const PACKETS_EXPIRE_MS: u64 = 30_000;

/// Which gateway has the role, and what its successor must know.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Term {
    pub epoch: u64,
    pub holder: Contact,
    /// The `run_id` of the server that this was written to. Any other may lack entries.
    pub server: String,
    pub restart_counter: u8,
    /// What the holder adds to keepalived's priority.
    pub priority: u8,
    /// The holder acknowledges nothing without the store unless this standby knows of it.
    pub standby: Option<Run>,
    /// The holder has given the role up for this standby, with every change in the stream.
    pub successor: Option<Run>,
    pub addresses: Vec<IpAddr>,
    pub max_bearers: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub contact: Contact,
    /// It has every change, and has let go of the addresses.
    pub in_sync: bool,
    pub lag: Duration,
    pub wants_switchover: bool,
}

/// A pair's keys at one moment.
pub(super) struct View {
    pub term: Option<Term>,
    pub lease_left: Option<Duration>,
    pub standby: Option<Heartbeat>,
    /// The holder's renewals stopped while its connection stayed open: it was cut off or frozen.
    pub fell_silent: bool,
    pub has_packets: bool,
}

#[derive(Clone)]
struct Keys {
    term: String,
    lease: String,
    journal: String,
    standby: String,
    silence: String,
    packets: String,
    /// A list that stays empty, to wait on.
    nothing: String,
}

pub(super) struct Store {
    connection: Connection,
    client: Client,
    keys: Keys,
    timeout: Duration,
    /// The server's `run_id`, which is new after each of its starts.
    pub server: String,
}

impl Store {
    pub fn connect(settings: &Settings) -> Result<Self> {
        let address = match &settings.sentinel {
            Some(name) => ask_sentinels(settings, name)?,
            None => settings.servers[0].clone(),
        };
        let mut login = address.redis_settings().clone();
        if let Some(password) = &settings.password {
            login = login.set_password(password);
        }
        let client = client(settings, address.set_redis_settings(login))?;
        let key = |name| format!("sgw:{{{}}}:{name}", settings.name);
        let mut store = Self {
            connection: open(&client, settings.store_timeout())?,
            client,
            keys: Keys {
                term: key("term"),
                lease: key("lease"),
                journal: key("journal"),
                standby: key("standby"),
                silence: key("silence"),
                packets: key("packets"),
                nothing: key("nothing"),
            },
            timeout: settings.store_timeout(),
            server: String::new(),
        };
        store.server = store.info("server", "run_id")?;
        let role = store.info("replication", "role")?;
        ensure!(role == "master", "the server is a replica");
        Ok(store)
    }

    fn info(&mut self, section: &str, field: &str) -> Result<String> {
        let text: String = cmd("INFO").arg(section).query(&mut self.connection)?;
        let mut fields = text.lines().filter_map(|line| line.split_once(':'));
        let (_, value) = fields
            .find(|(name, _)| *name == field)
            .with_context(|| format!("the server's INFO has no {field}"))?;
        Ok(value.to_owned())
    }

    pub fn has_replicas(&mut self) -> Result<bool> {
        Ok(self.info("replication", "connected_slaves")? != "0")
    }

    /// Whether a replica has all that this connection has written.
    pub fn is_replicated(&mut self, wait: Duration) -> Result<bool> {
        let mut command = cmd("WAIT");
        let replicas: u64 = command
            .arg(1)
            .arg(millis(wait))
            .query(&mut self.connection)?;
        Ok(replicas > 0)
    }

    /// Reads the keys, and begins a transaction that fails if the term changes. With `everything`
    /// it fails also if the lease is renewed or the stream grows.
    pub fn watch(&mut self, everything: bool) -> Result<View> {
        let (mut commands, keys) = (pipe(), &self.keys);
        commands.cmd("UNWATCH").ignore();
        commands.cmd("WATCH").arg(&keys.term);
        if everything {
            commands.arg(&keys.lease).arg(&keys.journal);
        }
        commands.ignore();
        self.view(commands)
    }

    /// Leaves the standby's heartbeat, and reads the keys.
    pub fn beat(&mut self, heartbeat: &Heartbeat, lasts: Duration) -> Result<View> {
        let (mut commands, json) = (pipe(), serde_json::to_vec(heartbeat)?);
        commands.pset_ex(&self.keys.standby, json, millis(lasts));
        commands.ignore();
        self.view(commands)
    }

    pub fn look(&mut self) -> Result<View> {
        self.view(pipe())
    }

    fn view(&mut self, mut commands: Pipeline) -> Result<View> {
        type Json = Option<Vec<u8>>;
        let keys = &self.keys;
        commands.get(&keys.term).pttl(&keys.lease);
        commands.get(&keys.standby).get(&keys.silence);
        commands.exists(&keys.packets);
        let (term, lease, standby, silence, has_packets): (Json, i64, Json, Option<u64>, bool) =
            commands.query(&mut self.connection)?;
        Ok(View {
            term: parse(&keys.term, term)?,
            lease_left: u64::try_from(lease).ok().map(Duration::from_millis),
            standby: parse(&keys.standby, standby)?,
            fell_silent: silence.is_some_and(|ticks| ticks >= SILENT),
            has_packets,
        })
    }

    /// Ends the transaction that [`Self::watch`] began: sets the lease, and if given the term and
    /// the first entry of its epoch. False if another gateway came between.
    pub fn commit(
        &mut self,
        lease: Duration,
        term: Option<&Term>,
        first_entry: Option<&[u8]>,
    ) -> Result<bool> {
        let (mut commands, keys) = (pipe(), &self.keys);
        commands.atomic().del(&keys.silence);
        commands.pset_ex(&keys.lease, "", millis(lease));
        if let Some(term) = term {
            commands.set(&keys.term, serde_json::to_vec(term)?);
        }
        if let Some((term, entry)) = term.zip(first_entry) {
            let id = Id::first(term.epoch).to_string();
            commands.cmd("XADD").arg(&keys.journal).arg(id);
            commands.arg("e").arg(entry).del(&keys.standby);
        }
        let done: Option<redis::Value> = commands.query(&mut self.connection)?;
        Ok(done.is_some())
    }

    /// Fails if a later epoch has begun, or if the stream has gone.
    pub fn append(&mut self, id: Id, entry: &[u8]) -> Result<()> {
        let mut command = cmd("XADD");
        command.arg(&self.keys.journal).arg("NOMKSTREAM");
        command.arg(id.to_string()).arg("e").arg(entry);
        let added: Option<String> = command.query(&mut self.connection)?;
        added.map(drop).context("the store has lost the journal")
    }

    /// Deletes the entries before `id`.
    pub fn trim(&mut self, id: Id) -> Result<()> {
        let mut command = cmd("XTRIM");
        command.arg(&self.keys.journal).arg("MINID");
        Ok(command.arg(id.to_string()).exec(&mut self.connection)?)
    }

    /// The next entries behind `position`.
    pub fn read(&mut self, position: Id, wait: Option<Duration>) -> Result<Vec<(Id, Vec<u8>)>> {
        let mut command = cmd("XREAD");
        command.arg("COUNT").arg(ENTRIES_IN_A_READ);
        if let Some(wait) = wait {
            command.arg("BLOCK").arg(millis(wait));
        }
        command.arg("STREAMS").arg(&self.keys.journal);
        let reply = command
            .arg(position.to_string())
            .query(&mut self.connection)?;
        let mut entries = Vec::new();
        for stream in items(reply) {
            for entry in items(items(stream).pop().unwrap_or_default()) {
                let (id, (_, bytes)): (String, (String, Vec<u8>)) =
                    FromRedisValue::from_redis_value(entry)?;
                entries.push((Id::parse(&id).context("an entry has no ID")?, bytes));
            }
        }
        Ok(entries)
    }

    pub fn leave_packets(&mut self, packets: &[u8]) -> Result<()> {
        let (mut commands, key) = (pipe(), &self.keys.packets);
        commands.rpush(key, packets);
        commands.cmd("PEXPIRE").arg(key).arg(PACKETS_EXPIRE_MS);
        Ok(commands.exec(&mut self.connection)?)
    }

    pub fn take_packets(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut command = cmd("LPOP");
        command.arg(&self.keys.packets).arg(1024);
        let packets: Option<Vec<Vec<u8>>> = command.query(&mut self.connection)?;
        Ok(packets.unwrap_or_default())
    }

    /// Lets the store tell a process that ended from one that was cut off, and so may have gone on
    /// serving. A thread keeps a few timed increments of `silence` queued on a connection of its
    /// own, for as long as `goes_on`. If the process ends, its kernel closes that connection and
    /// the store discards them. If the link fails, the store carries them out.
    pub fn count_silence(&self, goes_on: impl Fn() -> bool + Send + 'static) -> Result<()> {
        let mut connection = open(&self.client, self.timeout + SILENCE_TICK)?;
        let mut tick = pipe();
        tick.cmd("BLPOP").arg(&self.keys.nothing);
        tick.arg(SILENCE_TICK.as_secs_f64());
        let tick = tick
            .cmd("INCR")
            .arg(&self.keys.silence)
            .get_packed_pipeline();
        connection.send_packed_command(&tick.repeat(SILENT as usize))?;
        let queue = move || -> redis::RedisResult<()> {
            while goes_on() {
                connection.send_packed_command(&tick)?;
                connection.recv_response()?;
                connection.recv_response()?;
            }
            Ok(())
        };
        let thread = thread::Builder::new().name("sgw-silence".into());
        Ok(thread.spawn(queue).map(drop)?)
    }

    /// The last words on a connection that failed. A store that was only frozen reads them later.
    pub fn abandon(mut self) {
        let mut command = cmd("INCRBY");
        let command = command.arg(&self.keys.silence).arg(SILENT);
        let _ = (self.connection).set_write_timeout(Some(Duration::from_millis(10)));
        let _ = (self.connection).send_packed_command(&command.get_packed_command());
    }
}

/// Whether trying again cannot help: the password, a certificate or a permission is wrong.
pub(super) fn is_refusal(error: &anyhow::Error) -> bool {
    use redis::ErrorKind::{AuthenticationFailed, InvalidClientConfig};
    error.downcast_ref().is_some_and(|it: &redis::RedisError| {
        matches!(it.kind(), AuthenticationFailed | InvalidClientConfig)
            || matches!(
                it.code(),
                Some("NOAUTH" | "NOPERM" | "WRONGPASS" | "DENIED")
            )
            || it.to_string().to_lowercase().contains("certificate")
    })
}

fn ask_sentinels(settings: &Settings, name: &str) -> Result<ConnectionInfo> {
    let ask = |sentinel: &ConnectionInfo| -> Result<ConnectionInfo> {
        let mut command = cmd("SENTINEL");
        command.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
        let query = |sentinel| -> Result<Option<(String, u16)>> {
            let client = client(settings, sentinel)?;
            Ok(command.query(&mut open(&client, settings.store_timeout())?)?)
        };
        // Sentinels have no databases, and may or may not share the store's password.
        let login = sentinel.redis_settings().clone().set_db(0);
        let found = match (
            query(sentinel.clone().set_redis_settings(login.clone())),
            &settings.password,
        ) {
            (Err(error), Some(password)) if is_refusal(&error) => query(
                sentinel
                    .clone()
                    .set_redis_settings(login.set_password(password)),
            ),
            (found, _) => found,
        };
        let (host, port) = found?.with_context(|| format!("no Sentinel knows {name:?}"))?;
        let address = match sentinel.addr() {
            ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: false,
                tls_params: None,
            },
            _ => ConnectionAddr::Tcp(host, port),
        };
        Ok(sentinel.clone().set_addr(address))
    };
    let mut outcome = Err(anyhow!("no Sentinel is named"));
    // A random start, so that one Sentinel that is out of date does not hold up every attempt.
    let sentinels = settings.servers.iter().cycle();
    let count = settings.servers.len();
    for sentinel in sentinels.skip(rand::random_range(0..count)).take(count) {
        outcome = outcome.or_else(|_| ask(sentinel));
    }
    outcome
}

fn client(settings: &Settings, address: ConnectionInfo) -> Result<Client> {
    let login = address.redis_settings().clone().set_skip_set_lib_name();
    let address = address.set_redis_settings(login);
    let address = address.set_tcp_settings(TcpSettings::default().set_nodelay(true));
    if !matches!(address.addr(), ConnectionAddr::TcpTls { .. }) {
        return Ok(Client::open(address)?);
    }
    let certificates = TlsCertificates {
        client_tls: settings.certificate.clone().map(|pem| ClientTlsConfig {
            client_cert: pem.clone(),
            client_key: pem,
        }),
        root_cert: settings.authorities.clone(),
    };
    Ok(Client::build_with_tls(address, certificates)?)
}

fn open(client: &Client, timeout: Duration) -> Result<Connection> {
    let connection = client.get_connection_with_timeout(timeout)?;
    connection.set_read_timeout(Some(timeout))?;
    connection.set_write_timeout(Some(timeout))?;
    Ok(connection)
}

fn parse<T: DeserializeOwned>(key: &str, json: Option<Vec<u8>>) -> Result<Option<T>> {
    let value = json.map(|json| serde_json::from_slice(&json)).transpose();
    value.with_context(|| format!("cannot read the key {key}; is it of another version of sgw?"))
}

fn items(value: redis::Value) -> Vec<redis::Value> {
    value.into_sequence().unwrap_or_default()
}

/// At least one, since the store reads zero as "for ever".
fn millis(time: Duration) -> u64 {
    (time.as_millis() as u64).max(1)
}
