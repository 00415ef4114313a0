//! Whether a replica stores a client's write, write-back or read repair.
//!
//! Keeping the later of two writes is right whatever else has yet to arrive, so no write waits for
//! state transfer. The checks are, in order:
//!
//! 1. The sender's role, and for a row the table's policy.
//! 2. The record's signatures and credentials.
//! 3. Whether this node may acknowledge the key yet.
//! 4. If the record brings anything new: its age, whether its writers may still write, the row's
//!    limits, the disk's reserve, and the quota.

use rota_core::{Config, Env, PublicKey, Refusal, Role, Span, Standing};

use super::group_replica::GroupReplica;
use super::local_store::LocalStore;
use crate::message::Reply;
use crate::{Record, grace, table};

/// Which request has brought a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// A writer's own write, or the write-back of an object.
    Write,
    /// A reader brings a row's columns from other replicas.
    ReadRepair,
}

/// One record that a client asks this replica to store.
pub(super) struct Write {
    pub record: Record,
    pub sender: PublicKey,
    pub standing: Standing,
    pub origin: Origin,
    /// What to answer if the disk has no room for it.
    pub if_full: Refusal,
}

impl Write {
    /// Stores the record if that is allowed, and returns the reply. `None` means silence: the key
    /// is not this group's, or this node cannot judge or acknowledge the write yet, and the client
    /// will retransmit.
    pub fn apply(
        self,
        replica: &mut GroupReplica,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Option<Reply> {
        self.store(replica, store, config, env)
            .unwrap_or_else(|refusal| Some(Reply::Refused(refusal)))
    }

    fn store(
        self,
        replica: &mut GroupReplica,
        store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Result<Option<Reply>, Refusal> {
        let Self { record, sender, standing, origin, if_full } = self;
        let is_repair = origin == Origin::ReadRepair;
        // A full disk refuses only the sender's own new data. Deletes must go on, since they make
        // room, and so must reads, which may have to write another's value back.
        let is_past_reserve = env.is_disk_full && !is_repair && record.adds_data_of(sender);
        match &record {
            Record::Chunk(..) => standing.require(Role::Writer)?,
            Record::Row(row) if !is_repair && !row.is_ahead_of(config) => {
                standing.require(Role::Writer)?;
                table::admit(row, sender, config, env.date)?;
            }
            // These bring their writers' credentials along, so a reader may write them back.
            Record::Object(..) | Record::Row(_) => {}
        }
        if record.is_ahead_of(config, env.date) {
            return Ok(None);
        }
        // A reader that sends a bad record is told that it may not write.
        let forged = standing.require(Role::Writer).err().unwrap_or(Refusal::Unknown);
        let record = store.check(record, config).ok_or(forged)?;
        if !replica.group().arc.contains(record.key()) || !replica.may_acknowledge(record.key()) {
            return Ok(None);
        }
        // A write that is already covered is acknowledged whatever its age. That is how the
        // write-back of an old value succeeds once a poll has brought it here.
        let Some(merged) = store.merge(record, config, &env.disk) else {
            return Ok(Some(Reply::Stored));
        };
        // [S25] An old write may be one that was deleted, or backdated, so only a poll of the group
        // can bring it here. [S39] The same goes for a write by a former writer, who can still sign
        // for any earlier epoch.
        let floor = grace::floor(env.date, config).max(store.horizons.of(Span::at(merged.key)));
        if merged.oldest_new_stamp.is_some_and(|oldest| oldest < floor)
            || !merged.is_by_present_writers
        {
            replica.poll_now(merged.key, env);
            return Err(Refusal::Clock);
        }
        if merged.is_too_large && !is_repair {
            return Err(Refusal::RowFull);
        }
        if is_past_reserve {
            return Err(if_full);
        }
        if !store.has_room(&merged, sender, &env.disk) {
            return Err(Refusal::OverQuota);
        }
        store.put(merged.key, Some(merged.record), config, &mut env.disk);
        Ok(Some(Reply::Stored))
    }
}
