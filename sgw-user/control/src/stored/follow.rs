//! Lets a standby's controller follow the records of the active one, so that it can keep the maps
//! up to date and list the sessions. Such a controller takes no other input: a promotion restores
//! a new one from the same records.

use sgw_tunnel::{Action, Change, Tunnel};
use sgw_wire::Teid;

use super::{
    DecodeError, Kind, RECORD_VERSION,
    codec::Holds,
    migration,
    record::{self, Record},
};
use crate::{
    Controller,
    session::{
        Ue,
        table::{Footprint, UeId},
    },
};

impl Controller {
    /// Takes a record's new value in the current format, or `None` if it is erased. The changes to
    /// tunnels are among the next effects. `on_switch` gets the old state of each tunnel whose old
    /// path is due an End Marker.
    pub fn follow(
        &mut self,
        key: u64,
        value: Option<&[u8]>,
        mut on_switch: impl FnMut(Teid, Tunnel),
    ) -> Result<(), DecodeError> {
        let kind = Kind::of(key).ok_or(DecodeError::UnknownKind)?;
        if !matches!(
            kind,
            Kind::Ue | Kind::StaticTunnel | Kind::Node | Kind::ClosedUsage
        ) {
            return Ok(());
        }
        let teid = Teid(record::number(key) as u32);
        let record = value.map(|bytes| migration::read(RECORD_VERSION, key, bytes));
        match (kind, record.transpose()?) {
            (_, Some(Record::Node(stored))) => {
                let node: crate::node::NodeState = stored.load();
                self.node.draining = node.draining;
            }
            (_, Some(Record::Ue(ue))) => self.follow_ue(teid, Some(ue.load()), &mut on_switch),
            (Kind::Ue, None) => self.follow_ue(teid, None, &mut on_switch),
            (_, Some(Record::ClosedUsage(closed))) => {
                self.usage.closed.insert(record::number(key), closed.load());
            }
            (Kind::ClosedUsage, None) => _ = self.usage.closed.remove(&record::number(key)),
            (_, Some(Record::StaticTunnel(stored))) => {
                let new: crate::StaticTunnel = stored.load();
                let old = self.static_tunnels.insert(teid, new);
                let old = old.map(|old| (teid, old.tunnel()));
                self.follow_tunnels(
                    None,
                    old.as_slice(),
                    &[(teid, new.tunnel())],
                    &mut on_switch,
                );
            }
            (Kind::StaticTunnel, None) => {
                let old = self.static_tunnels.remove(&teid);
                let old = old.map(|old| (teid, old.tunnel()));
                self.follow_tunnels(None, old.as_slice(), &[], &mut on_switch);
            }
            _ => {}
        }
        Ok(())
    }

    /// The tunnel that [`Self::follow`] has for this TEID.
    pub fn followed_tunnel(&self, teid: Teid) -> Option<Tunnel> {
        let of_a_ue = || {
            let tunnels = self.sessions.get(self.teids.owner(teid)?)?.tunnels();
            Some(tunnels.iter().find(|it| it.0 == teid)?.1)
        };
        (self.static_tunnels.get(&teid).map(|it| it.tunnel())).or_else(of_a_ue)
    }

    fn follow_ue(&mut self, teid: Teid, new: Option<Ue>, on_switch: &mut dyn FnMut(Teid, Tunnel)) {
        let sessions = &mut self.sessions;
        let known = sessions.by_teid.get(&teid).copied();
        let known = known.filter(|&id| sessions.get(id).is_some_and(|ue| ue.teid == teid));
        let id = known.unwrap_or_else(|| UeId(sessions.ues.insert(Ue::default()) as u32));
        let (exists, new) = (new.is_some(), new.unwrap_or_default());
        let old = &sessions.ues[id.0 as usize];
        let (before, old_tunnels) = (Footprint::of(old), old.tunnels());
        self.follow_tunnels(Some(id), &old_tunnels, &new.tunnels(), on_switch);
        self.account(id, &before, &Footprint::of(&new));
        let sessions = &mut self.sessions;
        if exists {
            let teids = new.pdns.iter().map(|pdn| pdn.teid).chain([teid]);
            sessions.by_teid.extend(teids.map(|teid| (teid, id)));
            sessions.ues[id.0 as usize] = new;
        } else {
            sessions.by_teid.remove(&teid);
            sessions.ues.remove(id.0 as usize);
        }
        // `account` tells the embedded PGW and the MAG, which hold nothing in a follower.
        self.internal.clear();
    }

    /// During a snapshot a UE that has gone may still hold a slot, which then passes to the new one.
    fn follow_tunnels(
        &mut self,
        owner: Option<UeId>,
        old: &[(Teid, Tunnel)],
        new: &[(Teid, Tunnel)],
        on_switch: &mut dyn FnMut(Teid, Tunnel),
    ) {
        let find =
            |tunnels: &[(Teid, Tunnel)], teid| Some(tunnels.iter().find(|it| it.0 == teid)?.1);
        for &(teid, _) in old.iter().filter(|it| find(new, it.0).is_none()) {
            self.effects.changes.push(Change::Remove(teid));
            // A claim that fails shows that the slot is taken, and one that succeeds takes it.
            self.teids.claim(teid, owner);
            if self.teids.owner(teid) == owner {
                self.teids.release(teid);
            }
        }
        for &(teid, tunnel) in new {
            let forwards = |tunnel: Tunnel| matches!(tunnel.action, Action::Forward { .. });
            match find(old, teid) {
                Some(old) if old == tunnel => continue,
                Some(old) => {
                    let moves = forwards(old) && forwards(tunnel) && old.action != tunnel.action;
                    if moves && tunnel.ends_old_path {
                        on_switch(teid, old);
                    }
                }
                None if self.teids.claim(teid, owner) => {}
                None => {
                    self.teids.release(teid);
                    self.teids.claim(teid, owner);
                }
            }
            self.effects.changes.push(Change::Set(teid, tunnel));
        }
    }
}
