//! The commands' end of the control socket.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

use super::{END, ERROR, ITEM, Request, TraceItem};
use crate::daemon::StateDir;

const RESPONSE_TIMEOUT: Duration = Duration::from_secs(20);
const CUT_OFF: &str = "the gateway stopped before it had answered";
const OTHER_VERSION: &str = "cannot read the gateway's answer; is it another version of sgw?";

#[derive(Debug, thiserror::Error)]
#[error(
    "no gateway is running with the state directory {0}; start one with `sgw run`, or name its \
     directory with --state-dir"
)]
pub(crate) struct NotRunning(PathBuf);

pub(crate) fn request(state_dir: &Path, request: Request) -> Result<Answer> {
    let connected = StateDir::open(state_dir).and_then(|dir| UnixStream::connect(dir.socket()));
    let stream = connected.map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => NotRunning(state_dir.into()).into(),
        ErrorKind::PermissionDenied => anyhow!(
            "permission denied: {} is private to the gateway's user; use sudo",
            state_dir.display()
        ),
        _ => anyhow!(
            "cannot reach the gateway in {}: {error}",
            state_dir.display()
        ),
    })?;
    stream.set_read_timeout(match request {
        Request::Top { interval, .. } => Some(interval + RESPONSE_TIMEOUT),
        Request::Trace(_) => None,
        // The gateway has the verifier check its programs, which is slow on a small machine.
        Request::Doctor => Some(6 * RESPONSE_TIMEOUT),
        _ => Some(RESPONSE_TIMEOUT),
    })?;
    let line = serde_json::to_string(&request)? + "\n";
    // A gateway that closes the connection at once has sent its reason, which is the better error.
    let _ = (&stream).write_all(line.as_bytes());
    Ok(Answer {
        stream: BufReader::with_capacity(1 << 16, stream),
        line: Vec::new(),
    })
}

pub(crate) struct Answer {
    stream: BufReader<UnixStream>,
    line: Vec<u8>,
}

impl Answer {
    /// The next item, as JSON.
    pub fn next_json(&mut self) -> Result<Option<&[u8]>> {
        self.read_until(b'\n')?;
        match &self.line[..] {
            [ITEM, json @ .., _] => Ok(Some(json)),
            [ERROR, text @ .., _] => bail!("{}", serde_json::from_slice::<String>(text)?),
            [END, ..] => Ok(None),
            _ => bail!(OTHER_VERSION),
        }
    }

    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let item = self.next_json()?.map(serde_json::from_slice);
        item.transpose().context(OTHER_VERSION)
    }

    /// The next item. The end of the answer is an error here.
    pub fn one<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.next()?.context(CUT_OFF)
    }

    pub fn all<T: DeserializeOwned>(mut self) -> Result<Vec<T>> {
        std::iter::from_fn(|| self.next().transpose()).collect()
    }

    pub fn next_traced(&mut self) -> Result<TraceItem> {
        self.read_until(0)?;
        postcard::from_bytes_cobs(&mut self.line).context(OTHER_VERSION)
    }

    /// Whether the next item can be read without waiting.
    pub fn has_more(&self) -> bool {
        !self.stream.buffer().is_empty()
    }

    /// A second handle, whose writing half can be shut to end a trace.
    pub fn socket(&self) -> io::Result<UnixStream> {
        self.stream.get_ref().try_clone()
    }

    fn read_until(&mut self, end: u8) -> Result<()> {
        self.line.clear();
        match self.stream.read_until(end, &mut self.line) {
            Ok(_) if self.line.last() == Some(&end) => Ok(()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("the gateway does not answer; is its process stopped?")
            }
            _ => bail!(CUT_OFF),
        }
    }
}
