//! Disaster recovery: reads the items off the disk of a node that is not running, in the form of a
//! backup. No peer is asked, so the result is only as recent and as honest as that one node.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, Disk, Epoch, GroupId, Span, Table};

use super::Replica;
use crate::backup::{Piece, Provenance, Sorter};
use crate::executor::{ExecContext, Executor, Meta};
use crate::state::layout::{self, ITEMS};
use crate::state::{View, after_prefix};

/// The key of the stored names of all services that this node has run with.
const SERVICES: &[u8] = b"services";

/// The items on one node's disk, each in its latest state.
pub struct Salvage<'a> {
    context: ExecContext<'a>,
    /// The state of each group that has one, after the highest certified block that this node
    /// has. At version 1, after the last that it knew to be committed.
    states: Vec<(Executor, Option<Provenance>)>,
    /// The latest copy of each item. During a handover two groups have one.
    items: BTreeMap<Digest, ItemCopy>,
}

/// One group's copy of an item. The greatest by this order is the latest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ItemCopy {
    /// Its group's. An ended group's copy may have gone on with a block that never committed.
    birth: Epoch,
    sequence: u64,
    /// The index of its state in `Salvage::states`.
    place: usize,
    is_half_restored: bool,
}

impl Replica {
    /// Records the names of this program's services, since the log can be replayed only by a
    /// program that has the services that it was executed with.
    pub(super) fn note_services(&self, disk: &mut Disk) {
        let stored: BTreeSet<String> = disk.get(Table::Groups, SERVICES).unwrap_or_default();
        let all: BTreeSet<_> =
            self.shared.services.names().map(String::from).chain(stored.clone()).collect();
        if all != stored {
            disk.put(Table::Groups, SERVICES, &all);
        }
    }

    /// A service that the node has run with and that this program lacks, if there is one.
    pub fn missing_service(&self, disk: &Disk) -> Option<String> {
        let services: BTreeSet<String> = disk.get(Table::Groups, SERVICES)?;
        services.into_iter().find(|name| self.shared.services.get(name).is_err())
    }

    /// Replays each group's log in memory, from its latest checkpoint. Nothing is written.
    pub fn salvage<'a>(&'a self, disk: &'a Disk) -> Salvage<'a> {
        let context = self.shared.exec_context(disk);
        let states: Vec<_> =
            self.instances().filter_map(|instance| instance.replay(context)).collect();
        let mut latest = BTreeMap::new();
        for (place, (state, _)) in states.iter().enumerate() {
            let view = state.view(context);
            for (item, meta) in items(view).map(|item| (item, Meta::read(item, view))) {
                let copy = ItemCopy {
                    birth: state.group().id.birth,
                    sequence: meta.sequence,
                    place,
                    is_half_restored: meta.is_half_restored(),
                };
                latest.entry(item).and_modify(|other| *other = copy.max(*other)).or_insert(copy);
            }
        }
        Salvage { context, states, items: latest }
    }
}

impl Salvage<'_> {
    /// The groups whose states were found.
    pub fn groups(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.states.iter().map(|(state, _)| state.group().id)
    }

    /// Where the copy of `item` is from. `None` at version 1, whose copies rank by their sequence numbers.
    pub fn provenance(&self, item: Digest) -> Option<Provenance> {
        self.states[self.items.get(&item)?.place].1
    }

    /// How many items were in the middle of a restore.
    pub fn half_restored(&self) -> u64 {
        self.items.values().filter(|copy| copy.is_half_restored).count() as u64
    }

    /// Hands `take` the pieces of the backup, in the order of the items' keys.
    pub fn try_for_each<E>(&self, mut take: impl FnMut(Piece) -> Result<(), E>) -> Result<(), E> {
        let mut sorter = Sorter::new(self.context.services);
        for (&item, &ItemCopy { place, .. }) in &self.items {
            let view = self.states[place].0.view(self.context);
            let prefix = layout::of_item(ITEMS, item);
            for entry in view.range(&prefix, after_prefix(&prefix).as_deref()) {
                sorter.push(entry);
                sorter.take_full().into_iter().try_for_each(&mut take)?;
            }
        }
        sorter.take_all().into_iter().try_for_each(take)
    }
}

/// The keys of the items in a state. It seeks from each to the next, without scanning their data.
fn items(view: View<'_>) -> impl Iterator<Item = Digest> + '_ {
    let (start, end) = layout::range(ITEMS, Span::RING);
    let first_from =
        move |start: Vec<u8>| Some(layout::split(&view.range(&start, Some(&end)).next()?.0)?.0);
    std::iter::successors(first_from(start), move |&item| {
        first_from(after_prefix(&layout::of_item(ITEMS, item))?)
    })
}
