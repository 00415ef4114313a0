//! Reads the items off the disk of a node that is not running, for a state transfer.

use std::collections::{BTreeMap, BTreeSet};

use rota_core::{Digest, Disk, GroupId, Span, Table};

use super::Replica;
use crate::backup::{Piece, Sorter};
use crate::executor::Meta;
use crate::executor::{ExecContext, Executor};
use crate::state::layout::{self, ITEMS};
use crate::state::{View, after_prefix};

const SERVICES: &[u8] = b"services";

pub struct Salvage<'a> {
    shop: ExecContext<'a>,
    /// Of each group that has one, after the last block that this node knew to be committed.
    states: Vec<Executor>,
    /// During a handover two groups have an item, and the later copy counts: its sequence number,
    /// its place in `states`, and whether it is half restored.
    items: BTreeMap<Digest, (u64, usize, bool)>,
}

impl Replica {
    /// The log can be replayed only by a program that has the services that it was executed with.
    pub(super) fn note_services(&self, disk: &mut Disk) {
        let stored: BTreeSet<String> = disk.get(Table::Groups, SERVICES).unwrap_or_default();
        let all: BTreeSet<_> =
            self.shared.services.names().map(String::from).chain(stored.clone()).collect();
        if all != stored {
            disk.put(Table::Groups, SERVICES, &all);
        }
    }

    pub fn missing_service(&self, disk: &Disk) -> Option<String> {
        let services: BTreeSet<String> = disk.get(Table::Groups, SERVICES)?;
        services.into_iter().find(|name| self.shared.services.get(name).is_err())
    }

    pub fn salvage<'a>(&'a self, disk: &'a Disk) -> Salvage<'a> {
        let shop = self.shared.exec_context(disk);
        let states: Vec<_> =
            self.instances().filter_map(|instance| instance.replay(shop)).collect();
        let mut latest = BTreeMap::new();
        for (place, view) in states.iter().map(|state| state.view(shop)).enumerate() {
            for (item, meta) in items(view).map(|item| (item, Meta::read(item, view))) {
                let copy = (meta.sequence, place, meta.is_half_restored());
                latest.entry(item).and_modify(|other| *other = copy.max(*other)).or_insert(copy);
            }
        }
        Salvage { shop, states, items: latest }
    }
}

impl Salvage<'_> {
    pub fn groups(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.states.iter().map(|state| state.group().id)
    }

    pub fn half_restored(&self) -> u64 {
        self.items.values().filter(|(.., is_half_restored)| *is_half_restored).count() as u64
    }

    /// In the order of the items' keys.
    pub fn try_for_each<E>(&self, mut take: impl FnMut(Piece) -> Result<(), E>) -> Result<(), E> {
        let mut sorter = Sorter::default();
        for (&item, &(_, place, _)) in &self.items {
            let view = self.states[place].view(self.shop);
            let prefix = layout::of_item(ITEMS, item);
            for entry in view.range(&prefix, after_prefix(&prefix).as_deref()) {
                sorter.push(entry);
                sorter.take_full().into_iter().try_for_each(&mut take)?;
            }
        }
        sorter.take_all().into_iter().try_for_each(take)
    }
}

fn items(view: View<'_>) -> impl Iterator<Item = Digest> + '_ {
    let (start, end) = layout::range(ITEMS, Span::RING);
    let first_from =
        move |start: Vec<u8>| Some(layout::split(&view.range(&start, Some(&end)).next()?.0)?.0);
    std::iter::successors(first_from(start), move |&item| {
        first_from(after_prefix(&layout::of_item(ITEMS, item))?)
    })
}
