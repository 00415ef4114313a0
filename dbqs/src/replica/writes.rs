//! Whether a client's write is stored. Keeping the later of two writes is right whatever else has yet
//! to arrive, so none waits for a handover's data.

use rota_core::{Config, Env, PublicKey, Refusal, Role, Span, Standing};

use super::holding::Holding;
use super::shelf::Shelf;
use crate::message::Reply;
use crate::{Item, grace, table};

pub(super) struct Write {
    pub item: Item,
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
        holding: &mut Holding,
        shelf: &mut Shelf,
        config: &Config,
        env: &mut Env,
    ) -> Option<Reply> {
        self.store(holding, shelf, config, env)
            .unwrap_or_else(|refusal| Some(Reply::Refused(refusal)))
    }

    fn store(
        self,
        holding: &mut Holding,
        shelf: &mut Shelf,
        config: &Config,
        env: &mut Env,
    ) -> Result<Option<Reply>, Refusal> {
        let Self { item, sender, standing, is_repair, if_full } = self;
        // Reads and deletes go on, and a read may have to write another's value back.
        let is_past_reserve = env.is_disk_full && !is_repair && item.adds_data_of(sender);
        match &item {
            Item::Chunk(..) => standing.require(Role::Writer)?,
            Item::Row(row) if !is_repair && !row.is_ahead_of(config) => {
                standing.require(Role::Writer)?;
                table::admit(row, sender, config, env.date)?;
            }
            // These bring their writers' credentials along, so a reader may write them back.
            Item::Object(..) | Item::Row(_) => {}
        }
        if item.is_ahead_of(config, env.date) {
            return Ok(None);
        }
        let forged = standing.require(Role::Writer).err().unwrap_or(Refusal::Unknown);
        let item = shelf.check(item, config).ok_or(forged)?;
        if !holding.group().arc.contains(item.key()) || !holding.may_acknowledge(item.key()) {
            return Ok(None);
        }
        let Some(merger) = shelf.merge(item, config, &env.disk) else {
            return Ok(Some(Reply::Stored));
        };
        // [S25] An old write may be one that was deleted, or backdated, so only the group can bring it here.
        // [S39] The same goes for one by a former writer.
        let floor = grace::floor(env.date, config).max(shelf.horizons.of(Span::at(merger.key)));
        if merger.oldest_news.is_some_and(|oldest| oldest < floor) || !merger.is_by_present_writers
        {
            holding.hurry(merger.key, env);
            return Err(Refusal::Clock);
        }
        if merger.is_too_large && !is_repair {
            return Err(Refusal::RowFull);
        }
        if is_past_reserve {
            return Err(if_full);
        }
        if !shelf.has_room(&merger, sender, &env.disk) {
            return Err(Refusal::OverQuota);
        }
        shelf.store(merger.key, Some(merger.item), config, &mut env.disk);
        Ok(Some(Reply::Stored))
    }
}
