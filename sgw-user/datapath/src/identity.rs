//! Tells this gateway's XDP programs from anybody else's, after a restart or with none running.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    path::Path,
};

use anyhow::{Context, Result};
use aya::{
    maps::{MapData, MapInfo},
    programs::{ProgramFd, ProgramInfo, loaded_programs},
};
use ipnet::IpNet;
use memmap2::MmapOptions;
use serde::{Deserialize, Serialize};
use sgw_common::{Identity, LAYOUT};

use crate::{
    Settings, XdpMode,
    net::{Link, namespace},
};

const FILE: &str = "datapath.json";

/// What the state directory remembers of the datapath.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    version: u32,
    pub instance: u64,
    /// The inode of the network namespace.
    pub namespace: u64,
    /// The address pools that are routed to the breakout device.
    pub pools: Vec<IpNet>,
    /// Usage records are made from the counters, so a detach must keep those.
    #[serde(default)]
    pub usage: bool,
}

impl Record {
    /// A damaged file counts as none: the programs are then known by the directory's path.
    pub fn read(state_dir: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(state_dir.join(FILE)).ok()?).ok()
    }

    pub fn new(settings: &Settings, instance: u64) -> Self {
        Self {
            version: 1,
            instance,
            usage: settings.usage,
            namespace: namespace::own_inode(),
            pools: settings
                .breakout
                .iter()
                .flat_map(|local| local.pools.clone())
                .collect(),
        }
    }

    pub fn write(&self, state_dir: &Path) -> Result<()> {
        let (path, draft) = (state_dir.join(FILE), state_dir.join("datapath.new"));
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o600);
        options
            .open(&draft)?
            .write_all(&serde_json::to_vec(self)?)?;
        Ok(fs::rename(draft, path)?)
    }

    pub fn remove(state_dir: &Path) -> Result<()> {
        match fs::remove_file(state_dir.join(FILE)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// The values by which a gateway recognises its own XDP programs.
pub struct Owner {
    instance: Option<u64>,
    directory: u64,
    /// `None` for `sgw detach`, which is told no addresses.
    addresses: Option<u64>,
}

impl Owner {
    pub fn of_directory(state_dir: &Path) -> Self {
        let path = state_dir
            .canonicalize()
            .or_else(|_| std::path::absolute(state_dir));
        Self {
            instance: Record::read(state_dir).map(|record| record.instance),
            directory: crc32fast::hash(path.unwrap_or_default().as_os_str().as_encoded_bytes())
                .into(),
            addresses: None,
        }
    }

    pub fn new(settings: &Settings) -> Self {
        let addresses = settings.s1u.iter().chain(settings.s5u.iter());
        let text: String = addresses.map(|address| format!("{address} ")).collect();
        Self {
            addresses: Some(crc32fast::hash(text.as_bytes()).into()),
            ..Self::of_directory(&settings.state_dir)
        }
    }

    /// The identity that this start writes into its maps.
    pub fn identity(&self) -> Identity {
        Identity {
            layout: LAYOUT,
            instance: self.instance.unwrap_or_else(rand::random),
            directory: self.directory,
            addresses: self.addresses.unwrap_or_default(),
        }
    }

    /// The link's program, if it is this gateway's.
    pub fn program_on(&self, link: &Link) -> Result<Option<Running>> {
        let running = Running::on(link).with_context(|| {
            format!(
                "cannot look at the XDP program on {}: this needs CAP_SYS_ADMIN",
                link.name
            )
        })?;
        Ok(running.filter(|Running { identity, .. }| {
            let same_addresses = self.addresses.is_none_or(|ours| ours == identity.addresses);
            self.instance == Some(identity.instance)
                || (self.directory == identity.directory && same_addresses)
        }))
    }
}

/// A program of some `sgw` that is attached to a device.
pub struct Running {
    pub fd: ProgramFd,
    pub mode: XdpMode,
    pub identity: Identity,
    info: ProgramInfo,
}

impl Running {
    pub fn on(link: &Link) -> Result<Option<Self>> {
        let Some((mode, id)) = link.program else {
            return Ok(None);
        };
        let Some(info) = program(id)? else {
            return Ok(None);
        };
        let Some(meta) = find_map(&info, "SGW_META")? else {
            return Ok(None);
        };
        let start = MmapOptions::new()
            .len(size_of::<Identity>())
            .map_raw(&meta.fd().as_fd())?;
        // SAFETY: the mapping is aligned and long enough, and any bytes are an `Identity`.
        let identity = unsafe { start.as_ptr().cast::<Identity>().read_volatile() };
        let fd = info.fd()?;
        Ok(Some(Self {
            fd,
            mode,
            identity,
            info,
        }))
    }

    pub fn map(&self, name: &str) -> Result<MapData> {
        find_map(&self.info, name)?.with_context(|| format!("the running program has no {name}"))
    }
}

/// Other programs come and go while the list is read, so an error counts only if ours is not found.
fn program(id: u32) -> Result<Option<ProgramInfo>> {
    let mut outcome = Ok(None);
    for info in loaded_programs() {
        match info {
            Ok(info) if info.id() == id => return Ok(Some(info)),
            Ok(_) => {}
            Err(error) => outcome = Err(error.into()),
        }
    }
    outcome
}

fn find_map(program: &ProgramInfo, name: &str) -> Result<Option<MapData>> {
    for id in program.map_ids()?.unwrap_or_default() {
        if MapInfo::from_id(id)?.name_as_str() == Some(name) {
            return Ok(Some(MapData::from_id(id)?));
        }
    }
    Ok(None)
}
