//! Carries the tunnels' counters into a start's new maps: from the running programs, or from the
//! file that a detach has left.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    time::Duration,
};

use hashbrown::HashMap;
use sgw_common::{LAYOUT, Slot};
use sgw_tunnel::Volume;
use sgw_wire::Teid;

use crate::{
    Shared,
    identity::Running,
    maps::{Mapped, Maps, counted, tag},
    marker, meter,
};

const FILE: &str = "counters";

/// The arrays of tunnels of a gateway's running programs, by the map's id. There are two if a start
/// was killed between one interface and the next.
#[derive(Default)]
pub struct OldCounters(Vec<(u32, Mapped<Slot>)>);

impl OldCounters {
    /// Leaves out a program whose layout is unknown.
    pub fn add(&mut self, running: &Running) {
        if (1..=LAYOUT).contains(&running.identity.layout)
            && let Ok(map) = running.map("SGW_TUNNELS")
            && let Ok(id) = map.info().map(|info| info.id())
            && self.0.iter().all(|(known, _)| *known != id)
            && let Ok(slots) = Mapped::new(&map)
        {
            self.0.push((id, slots));
        }
    }

    fn of(&self, teid: Teid) -> impl Iterator<Item = Volume> {
        (self.0.iter()).filter_map(move |(_, slots)| counted(slots, teid).map(meter::read))
    }

    /// Writes the counters to the state directory, once their programs have been removed.
    pub fn save(&self, state_dir: &Path) -> io::Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        marker::wait_for_grace_period(Duration::ZERO);
        let slots = self.0.iter().flat_map(|(_, slots)| slots.iter());
        let all = slots.map(|slot| (Teid(tag(slot).teid()), meter::read(slot)));
        let used: Vec<_> = all.filter(|it| it.0.0 != 0 && it.1.packets != 0).collect();
        let (draft, mut options) = (state_dir.join(FILE).with_extension("new"), File::options());
        options.write(true).create(true).truncate(true).mode(0o600);
        let mut file = options.open(&draft)?;
        file.write_all(&postcard::to_stdvec(&used).map_err(io::Error::other)?)?;
        file.sync_data()?;
        fs::rename(draft, state_dir.join(FILE))
    }
}

/// Every source of a tunnel's count has begun as a copy of an earlier one, so the highest is right.
pub struct Volumes {
    old: OldCounters,
    saved: HashMap<Teid, Volume>,
    /// The sum of each tunnel's old counters when they were last read. They are still counting.
    seen: Vec<(Teid, Volume)>,
}

impl Volumes {
    pub fn open<'a>(shared: &Shared, running: impl Iterator<Item = &'a Running>) -> Self {
        let (mut old, mut saved) = (OldCounters::default(), HashMap::<Teid, Volume>::new());
        running.for_each(|running| old.add(running));
        let file = fs::read(shared.settings.state_dir.join(FILE)).unwrap_or_default();
        let listed: Vec<(Teid, Volume)> = postcard::from_bytes(&file).unwrap_or_default();
        for (teid, volume) in listed {
            let known = saved.entry(teid).or_default();
            *known = known.at_least(volume);
        }
        let seen = Vec::new();
        Self { old, saved, seen }
    }

    /// Gives a tunnel that has just been made in the new maps its count so far.
    pub fn copy(&mut self, maps: &Maps, teid: Teid) {
        let mut highest = self.saved.get(&teid).copied().unwrap_or_default();
        let mut sum = None;
        for volume in self.old.of(teid) {
            highest = highest.at_least(volume);
            sum = Some(volume.plus(sum.unwrap_or_default()));
        }
        Self::raise(maps, teid, highest);
        self.seen.extend(sum.map(|sum| (teid, sum)));
    }

    /// The new programs must not be attached yet.
    pub fn raise(maps: &Maps, teid: Teid, volume: Volume) {
        if let Some(slot) = maps.counted(teid) {
            meter::write(slot, meter::read(slot).at_least(volume));
        }
    }

    /// Adds what the old programs have counted since the last reading.
    pub fn catch_up(&mut self, maps: &Maps) {
        for (teid, seen) in &mut self.seen {
            let now = self.old.of(*teid).fold(Volume::default(), Volume::plus);
            if now != *seen {
                // A frame that the driver has refused since is taken off again.
                meter::count(maps, *teid, now.since(*seen));
                meter::uncount(maps, *teid, seen.since(now));
                *seen = now;
            }
        }
    }

    /// The last step, once the old programs have handled their last packets.
    pub fn finish(mut self, shared: &Shared) {
        self.catch_up(&shared.maps);
        let _ = fs::remove_file(shared.settings.state_dir.join(FILE));
    }
}
