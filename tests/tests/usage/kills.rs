//! Many sessions under traffic, handovers and `kill -9`. `SGW_FULL_COUNTS=1` makes it 10,000
//! sessions and 20 kills.

use std::{
    collections::HashMap,
    env, fs,
    net::{IpAddr, UdpSocket},
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    sys::socket::{setsockopt, sockopt::RcvBufForce},
    unistd::Pid,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use sgw::{
    lab::{Host, Lab, Net, Setup, messages, wait_until},
    wire::{
        Teid, gtpu,
        gtpv2::{Builder, Fteid, Indication, InterfaceType, MessageType},
    },
};
use sgw_tests::{
    rig::{Core, Session, user_packet},
    usage::{UsageDir, VOLUMES, number},
};

const BURST: usize = 16;
/// No thread of the test outlasts this.
const LONGEST: Duration = Duration::from_mins(30);

/// The PGW's user plane and two eNodeBs. Their TEID for a session is its index plus one.
struct FarEnds {
    pgw: UdpSocket,
    enbs: [UdpSocket; 2],
    /// What has arrived for each session, in the order of [`VOLUMES`].
    counts: Mutex<Vec<[u64; 4]>>,
    arrived: AtomicUsize,
    /// The sessions before this one have ended.
    first: AtomicUsize,
}

impl FarEnds {
    fn socket(host: &Host) -> Result<UdpSocket> {
        let socket = host.netns.udp((host.address, gtpu::PORT))?;
        setsockopt(&socket, RcvBufForce, &(32 << 20))?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    }

    fn receive(&self) {
        let mut buffer = [0; 4096];
        for (socket, direction) in [(&self.pgw, 0), (&self.enbs[0], 1), (&self.enbs[1], 1)] {
            while let Ok(length) = socket.recv(&mut buffer) {
                let message = gtpu::Packet::parse(&buffer[..length]).expect("GTP-U");
                if message.kind() == gtpu::kind::G_PDU {
                    let counts = &mut self.counts.lock().unwrap()[message.teid().0 as usize - 1];
                    counts[direction] += 1;
                    counts[2 + direction] += message.payload().len() as u64;
                    self.arrived.fetch_add(1, SeqCst);
                }
            }
        }
    }

    /// Sends bursts from one CPU, which is then the gateway's for those packets. Waiting for each
    /// burst keeps the rings from overflowing, so the far ends get all that the gateway sends.
    fn send_from(
        &self,
        cpu: usize,
        tunnels: &[[Fteid; 2]],
        goes_on: impl Fn() -> bool,
    ) -> Result<()> {
        let mut only = CpuSet::new();
        only.set(cpu)?;
        sched_setaffinity(Pid::from_raw(0), &only)?;
        let mut rng = StdRng::seed_from_u64(cpu as u64);
        let packets = [40, 64, 333, 1400, 2500].map(|size| user_packet(0, size));
        while goes_on() {
            let goal = self.arrived.load(SeqCst) + BURST;
            for _ in 0..BURST {
                // The CPUs meet on the first session's tunnels, and have packets in them when it ends.
                let first = self.first.load(SeqCst);
                let index = [first, rng.random_range(first..tunnels.len())][rng.random_range(0..2)];
                let direction = rng.random_range(0..2);
                let to = tunnels[index][direction];
                let mut message = gtpu::g_pdu(to.teid, &packets[rng.random_range(0..5)]);
                // Bytes behind the message take it to the slow path, and are not the user's.
                message.extend([0; 4].iter().filter(|_| index % 16 == 1));
                let socket = [&self.enbs[0], &self.pgw][direction];
                let _ = socket.send_to(&message, (to.address(), gtpu::PORT));
            }
            let sent = Instant::now();
            self.receive();
            while self.arrived.load(SeqCst) < goal && sent.elapsed() < Duration::from_millis(20) {
                thread::sleep(Duration::from_micros(200));
                self.receive();
            }
        }
        Ok(())
    }
}

/// Moves the finished files to another directory.
fn collect(from: &UsageDir, to: &UsageDir) -> Result<usize> {
    let mut count = 0;
    for entry in fs::read_dir(from.path())?.flatten() {
        if entry.file_name().to_string_lossy().starts_with("sgw-") {
            fs::rename(entry.path(), to.path().join(entry.file_name()))?;
            count += 1;
        }
    }
    Ok(count)
}

fn run(setup: Setup) -> Result<()> {
    let (count, kills, time_limit) = match env::var_os("SGW_FULL_COUNTS") {
        Some(_) => (10_000, 20, 10),
        None => (100, 3, 1),
    };
    let (dir, collected) = (UsageDir::new()?, UsageDir::new()?);
    let flags = format!(
        "{} --usage-volume-limit 20KiB --usage-time-limit {time_limit}s --usage-file-size 64KiB \
         --max-bearers 10000 --gtpu-echo-interval off --log-procedures=false",
        dir.flags()
    );
    let mut lab: Lab = sgw_tests::lab(setup.flags(&flags))?;
    let pgw = lab.network.add_host("PGW2", Net::Core, 200)?;
    let enbs = [200, 201].map(|host| lab.network.add_host("eNB", Net::Access, host).unwrap());
    let ends = FarEnds {
        pgw: FarEnds::socket(&pgw)?,
        enbs: [FarEnds::socket(&enbs[0])?, FarEnds::socket(&enbs[1])?],
        counts: Mutex::new(vec![[0; 4]; count]),
        arrived: AtomicUsize::new(0),
        first: AtomicUsize::new(0),
    };
    let (mme, s11) = (&enbs[0], lab.access.address.to_string());
    let core = Core::new(&s11, (&mme.netns, mme.address), (&pgw.netns, pgw.address))?;
    let far = |interface, index: usize, address: IpAddr| {
        Fteid::new(interface, Teid(index as u32 + 1), address)
    };
    let at_enb = |index, enb: usize| far(InterfaceType::S1U_ENODEB, index, enbs[enb].address);
    let attach = |index| {
        let session = core.create_session(9, far(InterfaceType::S5U_PGW, index, pgw.address))?;
        session.modify(at_enb(index, 0)).map(|()| session)
    };
    let sessions = (0..count).map(attach).collect::<Result<Vec<_>>>()?;
    let tunnels: Vec<_> = sessions.iter().map(|it| [it.uplink, it.downlink]).collect();

    wait_until("the time limit to close a record", || {
        Ok(dir.records().is_ok_and(|records| !records.is_empty()))
    })?;

    // The sessions end one by one, under traffic, in step with the kills. The last share outlives
    // them all, so that packets flow while no process runs.
    let (done, killed, began) = (AtomicBool::new(false), AtomicUsize::new(0), Instant::now());
    let goes_on = || !done.load(SeqCst) && began.elapsed() < LONGEST;
    let handovers = AtomicUsize::new(0);
    let signal = || {
        let mut rng = StdRng::seed_from_u64(1);
        for (index, session) in sessions.iter().enumerate() {
            ends.first.store(index, SeqCst);
            while goes_on() && index * (kills + 2) >= count * (killed.load(SeqCst) + 1) {
                let moved = rng.random_range(index..count);
                sessions[moved].modify(at_enb(moved, rng.random_range(0..2)))?;
                handovers.fetch_add(1, SeqCst);
            }
            ensure!(goes_on(), "the sessions have not all ended");
            let delete = |it: &mut Builder<'_>| {
                messages::delete_session(it, Session::BEARER, Indication::default());
            };
            let kind = MessageType::DELETE_SESSION_REQUEST;
            core.mme
                .request(session.control, kind, delete)?
                .accepted()?;
        }
        Ok(())
    };
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true));
    let mut files = 0;
    let slow_packets = thread::scope(|scope| {
        let (ends, tunnels) = (&ends, &tunnels);
        let send = |cpu| scope.spawn(move || ends.send_from(cpu, tunnels, goes_on));
        let senders: Vec<_> = cpus.take(2).map(send).collect();
        let signalling = scope.spawn(signal);
        let some_packets = |most: usize| {
            let goal = ends.arrived.load(SeqCst) + rand::random_range(most / 2..most);
            wait_until("packets to arrive", || Ok(ends.arrived.load(SeqCst) > goal))
        };
        let mut kill = || {
            let goal = handovers.load(SeqCst) + count / 20;
            wait_until("handovers", || Ok(handovers.load(SeqCst) > goal))?;
            some_packets(500 + 2 * count)?;
            // The next sessions end now, so the kill finds records at each of their steps.
            killed.fetch_add(1, SeqCst);
            thread::sleep(Duration::from_millis(rand::random_range(0..150)));
            lab.sgw.kill();
            some_packets(100 + count / 2)?;
            files += collect(&dir, &collected)?;
            lab.sgw.start()
        };
        let outcome = (0..kills).try_for_each(|_| kill());
        killed.fetch_add(1, SeqCst);
        done.store(outcome.is_err(), SeqCst);
        let signalled = signalling.join().expect("signalling panicked");
        done.store(true, SeqCst);
        for sender in senders {
            sender.join().expect("a sender panicked")?;
        }
        outcome.and(signalled)?;
        lab.sgw.counter("/datapath/slow_packets")
    })
    .map_err(|error| lab.sgw.explain(error))?;
    lab.sgw.stop()?;
    files += collect(&dir, &collected)?;
    assert_eq!(dir.records()?.len(), 0, "a stop left an open file");
    ends.receive();

    let records = collected.of_ended(count)?;
    let mut recorded = HashMap::<_, [u64; 4]>::new();
    for record in &records {
        let sums = recorded.entry(number(record, "sgw_teid")).or_default();
        (sums.iter_mut().zip(VOLUMES)).for_each(|(sum, name)| *sum += number(record, name));
    }
    let counts = ends.counts.into_inner()?;
    for (index, (session, counted)) in sessions.iter().zip(&counts).enumerate() {
        let teid = u64::from(session.uplink.teid.0);
        assert_eq!(recorded[&teid], *counted, "session {index}: {VOLUMES:?}");
    }
    let closed_by = |cause| records.iter().any(|it| it["closing_cause"] == cause);
    assert!(closed_by("time_limit") && closed_by("volume_limit"));
    assert!(slow_packets > 0 && files > 1);
    let handovers = handovers.into_inner();
    println!(
        "{count} sessions, {kills} kills, {handovers} handovers, {} packets of which {slow_packets} \
         on the slow path, {} records in {files} files",
        ends.arrived.into_inner(),
        records.len()
    );
    Ok(())
}

#[test]
fn records_equal_the_far_ends_counts_to_the_byte_in_native_mode() -> Result<()> {
    run(Setup::default().native())
}

#[test]
fn records_equal_the_far_ends_counts_to_the_byte_in_generic_mode() -> Result<()> {
    run(Setup::default().generic())
}
