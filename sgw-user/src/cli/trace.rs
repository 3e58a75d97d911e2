//! `sgw trace`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    net::Shutdown,
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    path::{Path, PathBuf},
    thread,
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use pcap_file::{
    DataLink,
    pcapng::{
        PcapNgWriter,
        blocks::{
            enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption},
            interface_description::InterfaceDescriptionBlock,
        },
    },
};

use super::common::{Target, Who, end_on_signal};
use crate::daemon::{
    admin::{Answer, Request, TraceItem, TracedPacket},
    config::values::Timeout,
};

#[derive(clap::Args)]
#[command(after_help = "\
It runs until Ctrl-C. A subscriber may be traced by IMSI before it attaches.

Examples:
  sgw trace --imsi 001010000000001 -w ue.pcapng
  sgw trace --imsi 001010000000001 -w - | wireshark -k -i -")]
pub(super) struct Args {
    #[command(flatten)]
    who: Who,
    /// Write to this file; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    write: PathBuf,
    /// Stop after this many packets
    #[arg(short, long, value_name = "N")]
    count: Option<u64>,
    /// Stop after this long, such as 30s
    #[arg(long, value_name = "TIME")]
    duration: Option<Timeout>,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(args: Args) -> Result<()> {
    let subscriber = args.who.subscriber();
    let subscriber = subscriber.context("name the subscriber with --imsi or --teid")?;
    let mut answer = args.target.request(Request::Trace(subscriber))?;
    let tunnels: usize = answer.one()?;
    end_on_signal_or_time(&answer, args.duration)?;
    let mut capture = Capture::new(open(&args.write)?)?;
    say(match tunnels {
        0 => "tracing; the subscriber has no tunnel yet".into(),
        _ => format!("tracing {tunnels} tunnels"),
    });
    let mut written = 0;
    while args.count != Some(written) {
        match answer.next_traced()? {
            TraceItem::Packet(packet) => capture.add(&packet)?,
            TraceItem::End { missed: 0 } => break,
            TraceItem::End { missed } => {
                say(format!("{missed} packets came too fast to be written"));
                break;
            }
        }
        written += 1;
        if !answer.has_more() {
            capture.flush()?;
        }
    }
    capture.flush()?;
    say(format!("{written} packets written"));
    Ok(())
}

fn say(message: String) {
    let _ = writeln!(io::stderr(), "sgw: {message}");
}

fn open(path: &Path) -> Result<File> {
    if path == Path::new("-") {
        ensure!(
            !io::stdout().is_terminal(),
            "pcapng is not for a terminal; give -w FILE, or pipe it to `wireshark -k -i -`"
        );
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    // The file is private, since a trace holds a subscriber's identity and traffic.
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    let file = options.open(path);
    file.with_context(|| format!("cannot write {}", path.display()))
}

/// Asks the gateway to end the trace, so that the capture ends with a whole packet.
fn end_on_signal_or_time(answer: &Answer, time: Option<Timeout>) -> Result<()> {
    end_on_signal(answer)?;
    if let Some(Timeout(time)) = time {
        let socket = answer.socket()?;
        thread::spawn(move || {
            thread::sleep(time);
            socket.shutdown(Shutdown::Write)
        });
    }
    Ok(())
}

/// Writes pcapng. Each block is built in memory, so any error is an I/O error of the file.
struct Capture {
    blocks: PcapNgWriter<Vec<u8>>,
    file: File,
}

impl Capture {
    fn new(file: File) -> Result<Self> {
        let mut blocks = PcapNgWriter::new(Vec::new())?;
        blocks.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0))?;
        let mut capture = Self { blocks, file };
        capture.flush()?;
        Ok(capture)
    }

    fn add(&mut self, packet: &TracedPacket) -> Result<()> {
        let direction = if packet.outbound { 2 } else { 1 };
        self.blocks.write_pcapng_block(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: packet.time.duration_since(SystemTime::UNIX_EPOCH)?,
            original_len: packet.original_length,
            data: packet.frame.as_slice().into(),
            options: vec![EnhancedPacketOption::Flags(direction)],
        })?;
        if self.blocks.get_ref().len() > 1 << 16 {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_all(self.blocks.get_ref())?;
        self.blocks.get_mut().clear();
        Ok(())
    }
}
