//! A small HTTP server for Prometheus and health checks, on a thread of its own.
//!
//! Whatever its clients do, it holds a bounded number of them, each for a bounded time, and asks
//! the signalling thread for a bounded number of snapshots a second.

mod text;

use std::{
    collections::VecDeque,
    io,
    net::{self, SocketAddr},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use sgw_datapath::watchdog::{self, BEAT_INTERVAL};
use socket2::{Domain, Socket, Type};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Mutex,
    task::{JoinHandle, LocalSet, spawn_blocking, spawn_local},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    admin::{Stats, Status},
    runtime,
    signalling::Handle,
    state_dir::{TAKEOVER_TIMEOUT, retry},
};

/// A further client takes the place of the oldest.
const MAX_CLIENTS: usize = 128;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_REQUEST: usize = 8192;
const SNAPSHOT_INTERVAL: Duration = Duration::from_millis(20);
const OK: &str = "200 OK";
const UNAVAILABLE: &str = "503 Service Unavailable";

pub(super) struct Server(net::TcpListener);

fn listen(address: SocketAddr) -> io::Result<net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    sgw_datapath::join_vrf(&socket, address.ip(), &[])?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    Ok(socket.into())
}

impl Server {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let in_use = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
        let listener = retry(TAKEOVER_TIMEOUT, in_use, || listen(address))
            .with_context(|| format!("cannot listen on {address}; give --metrics another one"))?;
        listener.set_nonblocking(true)?;
        Ok(Self(listener))
    }

    pub fn start(self, handle: Handle) -> io::Result<()> {
        let runtime = runtime()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(self.0)?
        };
        let serve = move || {
            let tasks = LocalSet::new();
            tasks.spawn_local(heartbeat());
            tasks.block_on(&runtime, accept(listener, handle));
        };
        watchdog::spawn("sgw-metrics", serve).map(drop)
    }
}

async fn heartbeat() {
    loop {
        watchdog::beat();
        sleep(BEAT_INTERVAL).await;
    }
}

async fn accept(listener: TcpListener, handle: Handle) {
    let source = Rc::new(Source {
        handle,
        latest: Arc::new(Mutex::new((Instant::now(), None))),
    });
    let mut clients = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((client, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() == MAX_CLIENTS
            && let Some(oldest) = clients.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let serving = timeout(CLIENT_TIMEOUT, serve(client, Rc::clone(&source)));
        clients.push_back(spawn_local(serving));
    }
}

struct Snapshot {
    status: Status,
    metrics: String,
}

impl Snapshot {
    fn take(handle: &Handle) -> Result<Self> {
        let status = Status::of(handle)?;
        let metrics = text::render(&status, &Stats::of(handle)?);
        Ok(Self { status, metrics })
    }
}

/// Takes one snapshot at a time, and shares it among the clients that were waiting.
struct Source {
    handle: Handle,
    latest: Arc<Mutex<(Instant, Option<Arc<Snapshot>>)>>,
}

impl Source {
    /// A snapshot that is younger than this call, or `None` if signalling is stuck.
    async fn snapshot(&self) -> Option<Arc<Snapshot>> {
        let asked = Instant::now();
        let mut latest = Arc::clone(&self.latest).lock_owned().await;
        if latest.0 > asked {
            return latest.1.clone();
        }
        sleep_until(latest.0 + SNAPSHOT_INTERVAL).await;
        // This waits for the signalling thread, and `/health` must be answered meanwhile.
        let handle = self.handle.clone();
        let taking = spawn_blocking(move || {
            let snapshot = Snapshot::take(&handle).ok().map(Arc::new);
            *latest = (Instant::now(), snapshot.clone());
            snapshot
        });
        taking.await.ok()?
    }
}

async fn serve(mut client: TcpStream, source: Rc<Source>) -> io::Result<()> {
    let request = read_request(&mut client).await?;
    let (status, body) = match &request {
        Some((method, path)) if method == "GET" || method == "HEAD" => answer(path, &source).await,
        Some(_) => ("405 Method Not Allowed", "use GET\n".into()),
        None => ("400 Bad Request", "not an HTTP request\n".into()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if request.is_none_or(|(method, _)| method != "HEAD") {
        response += &body;
    }
    client.write_all(response.as_bytes()).await
}

/// The method and the path, or `None` for a request that is malformed or too long.
async fn read_request(client: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut buffer = vec![0; LONGEST_REQUEST];
    let mut length = 0;
    loop {
        let read = client.read(&mut buffer[length..]).await?;
        length += read;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..length]) {
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request.method.map(String::from).zip(path.map(String::from)));
            }
            Ok(httparse::Status::Partial) if read > 0 && length < buffer.len() => {}
            _ => return Ok(None),
        }
    }
}

async fn answer(path: &str, source: &Source) -> (&'static str, String) {
    let stalled = watchdog::stalled();
    let page: fn(&Snapshot) -> _ = match path {
        "/health" | "/healthz" | "/ready" | "/readyz" if !stalled.is_empty() => {
            return (UNAVAILABLE, format!("stalled: {}\n", stalled.join(", ")));
        }
        "/health" | "/healthz" => return (OK, "ok\n".into()),
        "/metrics" => |now| (OK, now.metrics.clone()),
        "/ready" | "/readyz" => |now| match &*now.status.state {
            "ready" => (OK, "ready\n".into()),
            state => (UNAVAILABLE, format!("{state}\n")),
        },
        _ => return ("404 Not Found", "try /metrics, /health or /ready\n".into()),
    };
    match source.snapshot().await {
        Some(snapshot) => page(&snapshot),
        None => (UNAVAILABLE, "signalling does not answer\n".into()),
    }
}
