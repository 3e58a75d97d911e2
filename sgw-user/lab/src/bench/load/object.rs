//! The generator's BPF object: its programs, and its maps as memory.

use std::{marker::PhantomData, ops::Deref, os::fd::AsFd, slice};

use anyhow::{Context, Result, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{DevMap, Map},
    programs::{Xdp, XdpMode, xdp::XdpLink},
};
use memmap2::{MmapOptions, MmapRaw};
use sgw_common::{
    Volatile,
    load::{Lane, Path, Target},
};

use crate::Link;

static BYTES: &[u8] = aya::include_bytes_aligned!(concat!(env!("SGW_BPF_OBJECTS"), "/load.o"));

/// One loaded copy.
pub struct Object {
    ebpf: Ebpf,
    pub lanes: Shared<Lane>,
    pub targets: Shared<Volatile<Target>>,
    pub paths: Shared<Path>,
}

impl Object {
    pub fn load(bearers: u32, ports: u32) -> Result<Self> {
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)? as u32;
        let ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("LANES", cpus)
            .map_max_entries("TARGETS", bearers)
            .map_max_entries("PATHS", bearers)
            .map_max_entries("PORTS", ports)
            .load(BYTES)
            .context("cannot load the generator's maps")?;
        // SAFETY: these are the types of the three maps, and they consist of `Volatile` integers.
        unsafe {
            Ok(Self {
                lanes: Shared::map(&ebpf, "LANES", cpus)?,
                targets: Shared::map(&ebpf, "TARGETS", bearers)?,
                paths: Shared::map(&ebpf, "PATHS", bearers)?,
                ebpf,
            })
        }
    }

    /// Points entries of a device map at `link`.
    pub fn set_ports(
        &mut self,
        map: &str,
        keys: impl Iterator<Item = u32> + Send,
        link: &Link,
    ) -> Result<()> {
        let mut map = DevMap::try_from(self.ebpf.map_mut(map).context("a map is missing")?)?;
        // The kernel looks the device up in the caller's namespace.
        link.netns.run(|| {
            for key in keys {
                map.set(key, link.index, None, 0)?;
            }
            Ok(())
        })
    }

    /// The program stays attached as long as the result lives. It displaces no other.
    pub fn attach(&mut self, name: &str, link: &Link) -> Result<XdpLink> {
        let program = self.program(name)?;
        let attached = link.netns.run(|| {
            let id = program
                .attach_to_if_index(link.index, XdpMode::Driver)
                .or_else(|_| program.attach_to_if_index(link.index, XdpMode::Skb))?;
            Ok(program.take_link(id)?)
        });
        attached.with_context(|| {
            let name = &link.name;
            format!("cannot attach to {name}; see if `ip link show {name}` has an XDP program")
        })
    }

    pub fn replace(&mut self, attached: XdpLink, name: &str) -> Result<XdpLink> {
        let program = self.program(name)?;
        let id = program.attach_to_link(attached)?;
        Ok(program.take_link(id)?)
    }

    fn program(&mut self, name: &str) -> Result<&mut Xdp> {
        let program = self.ebpf.program_mut(name);
        let program: &mut Xdp = program.context("a program is missing")?.try_into()?;
        if program.fd().is_err() {
            let loaded = program.load();
            loaded.with_context(|| format!("the kernel refuses the program {name}"))?;
        }
        Ok(program)
    }
}

/// An array map in this process's memory.
pub struct Shared<T> {
    memory: MmapRaw,
    entries: PhantomData<T>,
}

impl<T> Shared<T> {
    /// # Safety
    /// Any bits must be a valid `T`, and all of it must be in cells, as the kernel writes to it.
    unsafe fn map(ebpf: &Ebpf, name: &str, entries: u32) -> Result<Self> {
        let Some(Map::Array(data)) = ebpf.map(name) else {
            bail!("the array {name} is missing");
        };
        let memory = MmapOptions::new()
            .len(entries as usize * size_of::<T>())
            .map_raw(&data.fd().as_fd())?;
        Ok(Self {
            memory,
            entries: PhantomData,
        })
    }
}

impl<T> Deref for Shared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        let entries = self.memory.len() / size_of::<T>();
        // SAFETY: the mapping starts on a page, has this length, and holds what `map` asks for.
        unsafe { slice::from_raw_parts(self.memory.as_ptr().cast(), entries) }
    }
}
