//! Storage quotas. A client that has one is billed for what it adds to each item, and may add no more
//! once its bills in the group reach the quota. The bills move with their items.

use rota_core::{Digest, PublicKey, Span, codec};

use super::context::ExecContext;
use super::machine::Executor;
use super::meta::{Bills, Meta};
use crate::state::layout::{self, BILLS};
use crate::state::{Changes, View};

/// The charge for starting an item, whose memory of calls is not billed.
const ITEM_BYTES: i64 = 64 << 10;
/// What an entry costs besides its bytes.
const ENTRY_BYTES: usize = 16;

/// The client that an operation runs for, with what its credential says of it.
#[derive(Clone, Copy)]
pub(super) struct Payer {
    pub key: PublicKey,
    pub quota_bytes: Option<u64>,
    pub is_admin: bool,
}

pub(super) struct OverQuota;

/// How many bytes `writes` add to the tree; negative if they free some.
fn growth(writes: &Changes, view: View) -> i64 {
    let grown = writes.iter().map(|(key, new)| {
        let size = |value: &bytes::Bytes| (key.len() + value.len() + ENTRY_BYTES) as i64;
        new.as_ref().map_or(0, size) - view.get(key).as_ref().map_or(0, size)
    });
    grown.sum()
}

impl Executor {
    /// Bills `caller` for what `writes` add, or refunds what they free. A call that `makes_room`
    /// in the end may pass the quota, unless it starts the item.
    pub(super) fn bill(
        &mut self,
        item: Digest,
        meta: &mut Meta,
        caller: Option<Payer>,
        (writes, makes_room): (&Changes, bool),
        context: ExecContext,
    ) -> Result<(), OverQuota> {
        let limited = caller.and_then(|caller| Some((caller.key, caller.quota_bytes?)));
        // With no quota and no bill to refund, the old values need not be read.
        if limited.is_none() && !meta.is_billed {
            return Ok(());
        }
        let is_new = meta.sequence == 1;
        let growth = growth(writes, self.view(context)) + i64::from(is_new) * ITEM_BYTES;
        let mut bills: Bills =
            self.view(context).read(&layout::of_item(BILLS, item)).unwrap_or_default();
        let totals = self.totals(context);
        match limited {
            Some((payer, quota)) if growth > 0 => {
                let total = totals.get(&payer).unwrap_or(&0) + growth.unsigned_abs();
                if total > quota && (is_new || !makes_room) {
                    return Err(OverQuota);
                }
                totals.insert(payer, total);
                *bills.entry(payer).or_default() += growth.unsigned_abs();
            }
            _ if growth < 0 => {
                refund(growth.unsigned_abs(), caller.map(|caller| caller.key), &mut bills, totals);
            }
            _ => return Ok(()),
        }
        meta.is_billed = !bills.is_empty();
        self.tree.write(layout::of_item(BILLS, item), meta.is_billed.then(|| codec::pack(&bills)));
        Ok(())
    }

    /// Each client's bills over all of the group's items. They follow from the state, and are added up when first
    /// needed.
    fn totals(&mut self, context: ExecContext) -> &mut Bills {
        let view = self.tree.view(context.forest, context.disk);
        self.totals.get_or_insert_with(|| {
            let (mut totals, (start, end)) = (Bills::new(), layout::range(BILLS, Span::RING));
            let items = view.range(&start, Some(&end));
            for (payer, bytes) in
                items.filter_map(|(_, bills)| view.decode::<Bills>(&bills)).flatten()
            {
                *totals.entry(payer).or_default() += bytes;
            }
            totals
        })
    }
}

/// Credits freed bytes to the caller first, and then to whoever else has paid for the item.
fn refund(mut bytes: u64, caller: Option<PublicKey>, bills: &mut Bills, totals: &mut Bills) {
    for payer in caller.into_iter().chain(bills.keys().copied().collect::<Vec<_>>()) {
        if let (Some(bill), Some(total)) = (bills.get_mut(&payer), totals.get_mut(&payer)) {
            let refunded = bytes.min(*bill);
            (bytes, *bill, *total) = (bytes - refunded, *bill - refunded, *total - refunded);
        }
    }
    bills.retain(|_, bill| *bill > 0);
}
