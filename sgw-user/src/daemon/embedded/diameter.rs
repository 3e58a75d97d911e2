//! Keeps a TCP connection to the PCRF, and cuts its stream into messages.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use sgw_control::embedded::{Input, Output, Pcrf};
use sgw_wire::diameter::frame_length;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::{
        TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::mpsc::{self, Receiver, Sender},
    time::{sleep, timeout},
};

/// How many messages may wait to be written.
const OUTBOX: usize = 16_384;
/// The pause before the next attempt doubles from the first of these to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(8)];

/// Dropping it closes the connection.
pub(super) struct Connection(Sender<Output>, tokio::task::JoinHandle<()>);

impl Drop for Connection {
    fn drop(&mut self) {
        self.1.abort();
    }
}

impl Connection {
    pub fn start(config: &Pcrf, inbox: Sender<Input>) -> Self {
        let (outbox, outputs) = mpsc::channel(OUTBOX);
        let task = Task {
            address: config.address,
            timeout: config.timeout,
            inbox,
            outputs,
        };
        Self(outbox, tokio::spawn(task.run()))
    }

    pub fn send(&self, output: Output) {
        if self.0.try_send(output).is_err() {
            tracing::warn!("the PCRF does not keep up; a message for it is dropped");
        }
    }
}

struct Task {
    address: SocketAddr,
    timeout: Duration,
    inbox: Sender<Input>,
    outputs: Receiver<Output>,
}

impl Task {
    async fn run(mut self) {
        let [shortest, longest] = PAUSES;
        let (mut pause, mut last_fault) = (shortest, None);
        loop {
            let started = Instant::now();
            let fault = self.connect_and_serve().await.err();
            if started.elapsed() > longest + self.timeout {
                (pause, last_fault) = (shortest, None);
            }
            // A PCRF that stays down is reported once.
            if let Some(error) =
                fault.filter(|error| last_fault.replace(error.kind()) != Some(error.kind()))
            {
                tracing::warn!(peer = %self.address, %error, "no connection to the PCRF");
            }
            if self.inbox.send(Input::PcrfClosed).await.is_err() {
                return;
            }
            sleep(pause).await;
            pause = longest.min(pause * 2);
        }
    }

    /// Returns `Ok` when the controller asks for the connection to be closed.
    async fn connect_and_serve(&mut self) -> io::Result<()> {
        let mut stream = timeout(self.timeout, TcpStream::connect(self.address)).await??;
        stream.set_nodelay(true)?;
        // Messages left from the last connection must not precede the capabilities exchange.
        while self.outputs.try_recv().is_ok() {}
        let connected = Input::PcrfConnected(stream.local_addr()?.ip());
        self.inbox.send(connected).await.map_err(io::Error::other)?;
        let (reader, writer) = stream.split();
        tokio::select! {
            ended = read(reader, &self.inbox) => ended,
            ended = write(writer, &mut self.outputs, self.timeout) => ended,
        }
    }
}

async fn read(stream: ReadHalf<'_>, inbox: &Sender<Input>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut start = [0; 4];
        stream.read_exact(&mut start).await?;
        let mut message = start.to_vec();
        message.resize(frame_length(start).map_err(io::Error::other)?, 0);
        stream.read_exact(&mut message[start.len()..]).await?;
        inbox
            .send(Input::Diameter(message))
            .await
            .map_err(io::Error::other)?;
    }
}

async fn write(
    mut stream: WriteHalf<'_>,
    outputs: &mut Receiver<Output>,
    limit: Duration,
) -> io::Result<()> {
    while let Some(Output::Diameter(message)) = outputs.recv().await {
        timeout(limit, stream.write_all(&message)).await??;
    }
    Ok(())
}
