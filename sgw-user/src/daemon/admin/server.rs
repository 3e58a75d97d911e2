//! The gateway's end of the control socket. Each client has a thread, so none waits for another.

use std::{
    fs::{self, Permissions},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    os::unix::{
        fs::PermissionsExt,
        net::{UnixListener, UnixStream},
    },
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use sgw_control::SessionFilter;
use sgw_datapath::{Attachment, watchdog};
use socket2::{Domain, SockAddr, Socket, Type};

use super::{END, ERROR, ITEM, Request, Stats, Status, listing, streams};
use crate::daemon::{StateDir, signalling::Handle, usage};

/// These threads have no heartbeat: each may wait for its client for good, and holds up no other.
const CLIENT_THREAD: &str = "sgw-client";
const MAX_CLIENTS: usize = 128;
const LONGEST_REQUEST: u64 = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it removes the socket.
pub(in crate::daemon) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    /// Clients that connect from now on wait until [`Self::start`].
    pub fn bind(dir: &StateDir) -> Result<Self> {
        let path = dir.socket();
        let _ = fs::remove_file(&path);
        let listen = || -> io::Result<UnixListener> {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.bind(&SockAddr::unix(&path)?)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            socket.set_read_timeout(Some(watchdog::BEAT_INTERVAL))?;
            socket.listen(MAX_CLIENTS as i32).map(|()| socket.into())
        };
        let listener = listen().context("cannot make the control socket in the state directory")?;
        Ok(Self { listener, path })
    }

    pub fn start(&self, handle: Handle) -> Result<()> {
        let listener = self.listener.try_clone()?;
        watchdog::spawn("sgw-control", move || accept(&listener, handle))?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn accept(listener: &UnixListener, handle: Handle) {
    let handle = Arc::new(handle);
    loop {
        watchdog::beat();
        let client = match listener.accept() {
            Ok((client, _)) => client,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
            Err(_) => {
                // Out of file descriptors, for instance.
                thread::sleep(Duration::from_millis(100));
                continue;
            }
        };
        if Arc::strong_count(&handle) > MAX_CLIENTS {
            let busy = anyhow!("the gateway has {MAX_CLIENTS} clients already; end some of them");
            Reply::new(&client).finish(&Err(busy));
            continue;
        }
        let handle = Arc::clone(&handle);
        let thread = thread::Builder::new().name(CLIENT_THREAD.into());
        let _ = thread.spawn(move || serve(&client, &handle));
    }
}

fn serve(client: &UnixStream, handle: &Handle) {
    let mut reply = Reply::new(client);
    match read_request(client) {
        Ok(request) => {
            let is_detach = matches!(request, Request::Detach);
            let outcome = answer(request, handle, &mut reply);
            if outcome.is_err() || !is_detach {
                reply.finish(&outcome);
            }
        }
        Err(error) => reply.finish(&Err(error)),
    }
}

fn read_request(client: &UnixStream) -> Result<Request> {
    client.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    let mut line = String::new();
    BufReader::new(client.take(LONGEST_REQUEST)).read_line(&mut line)?;
    let version = env!("CARGO_PKG_VERSION");
    serde_json::from_str(&line)
        .with_context(|| format!("the running gateway, sgw {version}, does not know this request"))
}

fn answer(request: Request, handle: &Handle, reply: &mut Reply<'_>) -> Result<()> {
    match request {
        Request::Status => reply.item(&Status::of(handle)?),
        Request::Stats => reply.item(&Stats::of(handle)?),
        Request::Sessions(subscriber) => {
            let filter = SessionFilter {
                subscriber,
                ..SessionFilter::default()
            };
            listing::sessions(handle, &filter, reply)
        }
        Request::FindSessions(filter) => listing::sessions(handle, &filter, reply),
        Request::Disconnect(imsi, apn) => {
            let ended = handle.change(move |controller| {
                controller.disconnect(Instant::now(), imsi, apn.as_deref())
            })?;
            ended.iter().try_for_each(|session| reply.item(session))
        }
        Request::Reload => reply.item(&handle.reloader.reload(handle, "sgw reload")?),
        Request::Tunnels(subscriber) => listing::tunnels(handle, subscriber, reply),
        Request::Usage(imsi) => usage::list(handle, imsi, |item| reply.item(&item)),
        Request::Peers => reply.item(&listing::peers(handle)?),
        Request::Top { interval, tunnels } => streams::top(handle, interval, tunnels, reply),
        Request::Trace(subscriber) => streams::trace(handle, subscriber, reply),
        Request::Doctor => {
            let findings = sgw_datapath::diagnose(Some(&handle.config.datapath));
            findings.iter().try_for_each(|finding| reply.item(finding))
        }
        Request::Drain(draining) => reply.item(&handle.change(move |controller| {
            controller.set_draining(draining);
            controller.counters().sessions
        })?),
        Request::AddTunnel(teid, tunnel) => {
            reply.item(&handle.change(move |controller| controller.add_tunnel(teid, tunnel))??)
        }
        Request::SwitchTunnel(teid, to) => {
            reply.item(&handle.change(move |controller| controller.switch_tunnel(teid, to))??)
        }
        Request::DeleteTunnel(teid) => {
            reply.item(&handle.change(move |controller| controller.delete_tunnel(teid))??)
        }
        Request::Switchover => {
            let pair = handle.pair.as_ref();
            let pair = pair.context("this gateway has no standby: it runs without --replicate")?;
            reply.item(&pair.switch_over()?)
        }
        Request::InjectPanic { thread } => {
            assert!(thread != CLIENT_THREAD, "injected fault");
            reply.item(&watchdog::inject_panic(&thread))
        }
        Request::Detach => {
            let client = reply.client().try_clone()?;
            handle.call(|gateway| gateway.detach_for = Some(client))
        }
    }
}

/// The signalling thread answers this request itself, as the last thing that it does.
pub(in crate::daemon) fn answer_detach(client: UnixStream, from: &Attachment, done: &Result<()>) {
    let mut reply = Reply::new(&client);
    for interface in from.interfaces.iter().filter(|_| done.is_ok()) {
        let _ = reply.item(&format!("the XDP program on {}", interface.name));
    }
    reply.finish(done);
}

pub(super) struct Reply<'a> {
    pub out: BufWriter<&'a UnixStream>,
}

impl<'a> Reply<'a> {
    fn new(client: &'a UnixStream) -> Self {
        let out = BufWriter::with_capacity(1 << 16, client);
        Self { out }
    }

    pub fn client(&self) -> &'a UnixStream {
        self.out.get_ref()
    }

    pub fn item(&mut self, item: &impl Serialize) -> Result<()> {
        self.line(ITEM, item)
    }

    fn line(&mut self, tag: u8, value: &impl Serialize) -> Result<()> {
        self.out.write_all(&[tag])?;
        serde_json::to_writer(&mut self.out, value)?;
        Ok(self.out.write_all(b"\n")?)
    }

    /// Writes the last line. An error only means that the client has left.
    fn finish(mut self, outcome: &Result<()>) {
        let _ = match outcome {
            Ok(()) => self.line(END, &()),
            Err(error) => self.line(ERROR, &format!("{error:#}")),
        };
    }
}
