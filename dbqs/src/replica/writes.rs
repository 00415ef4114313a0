//! Whether a client's write is stored. Keeping the later of two writes is right whatever else has yet
//! to arrive, so none waits for a handover's data.

use rota_core::{Config, Env, PublicKey, Refusal, Role, Span, Standing};

use super::group_replica::GroupReplica;
use super::local_store::LocalStore;
use crate::message::Reply;
use crate::{Record, grace, table};

pub(super) struct Write {
    pub record: Record,
    pub sender: PublicKey,
    pub standing: Standing,
    /// Whether it brings a row's columns from other replicas.
    pub is_repair: bool,
    /// What to answer if the disk has no room for it.
    pub if_full: Refusal,
}

impl Write {
    /// `None` if this node cannot judge it, yet or at all.
    pub fn apply(
        self,
        group_replica: &mut GroupReplica,
        local_store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Option<Reply> {
        self.store(group_replica, local_store, config, env)
            .unwrap_or_else(|refusal| Some(Reply::Refused(refusal)))
    }

    fn store(
        self,
        group_replica: &mut GroupReplica,
        local_store: &mut LocalStore,
        config: &Config,
        env: &mut Env,
    ) -> Result<Option<Reply>, Refusal> {
        let Self { record, sender, standing, is_repair, if_full } = self;
        // Reads and deletes go on, and a read may have to write another's value back.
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
        let forged = standing.require(Role::Writer).err().unwrap_or(Refusal::Unknown);
        let record = local_store.check(record, config).ok_or(forged)?;
        if !group_replica.group().arc.contains(record.key())
            || !group_replica.may_acknowledge(record.key())
        {
            return Ok(None);
        }
        let Some(merger) = local_store.merge(record, config, &env.disk) else {
            return Ok(Some(Reply::Stored));
        };
        // [S25] An old write may be one that was deleted, or backdated, so only the group can bring it here.
        // [S39] The same goes for one by a former writer.
        let floor =
            grace::floor(env.date, config).max(local_store.horizons.of(Span::at(merger.key)));
        if merger.oldest_news.is_some_and(|oldest| oldest < floor) || !merger.is_by_present_writers
        {
            group_replica.hurry(merger.key, env);
            return Err(Refusal::Clock);
        }
        if merger.is_too_large && !is_repair {
            return Err(Refusal::RowFull);
        }
        if is_past_reserve {
            return Err(if_full);
        }
        if !local_store.has_room(&merger, sender, &env.disk) {
            return Err(Refusal::OverQuota);
        }
        local_store.store(merger.key, Some(merger.record), config, &mut env.disk);
        Ok(Some(Reply::Stored))
    }
}
