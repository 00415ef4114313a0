//! Writers that fight over the columns of a few rows, in a strong table and in an eventual one.
//!
//! The clients' clocks are right, so each column of the strong table has to be a linearizable register.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::{Amendment, Consistency, Disk, PublicKey};
use rota_dbqs::table::{self, Columns, RowName};
use rota_dbqs::{Call as Storage, Found, Record};
use rota_node::{Answer, Call, Failure, Order};

use super::history::History;
use super::objects::{Access, Register};
use super::{Outcome, Traffic, bytes};
use crate::checks::ensure;
use crate::{Host, Verdict, World};

/// The first half are the strong table's.
pub(super) const ROWS: usize = 4;
pub(super) const COLUMNS: usize = 3;

pub fn name(table: Consistency, row: &str) -> RowName {
    RowName::new(format!("{table:?}"), row.into()).expect("the names are short")
}

pub(super) fn nth(row: usize) -> RowName {
    name(if is_strong(row) { Consistency::Strong } else { Consistency::Eventual }, &row.to_string())
}

fn is_strong(row: usize) -> bool {
    row < ROWS / 2
}

/// Creates both tables, or gives them these writers.
pub fn policy(world: &mut World, admin: Host, writers: &BTreeSet<PublicKey>) -> Verdict {
    let revision = |world: &World, table: &str| {
        world.latest().and_then(|config| Some(config.policy(table).ok()??.revision)).unwrap_or(0)
    };
    for consistency in [Consistency::Strong, Consistency::Eventual] {
        let table = format!("{consistency:?}");
        let (next, last_stamp) = (revision(world, &table) + 1, Some(world.date()));
        let amendment = Amendment {
            table: table.clone(),
            revision: next,
            consistency,
            writers: writers.clone(),
            last_stamp,
        };
        let answer =
            world.call(admin, Call::Order(Order::Amend(amendment)), Duration::from_mins(1))?;
        answer.map_err(|failure| format!("an amendment ended with {failure:?}"))?;
        world.run_until("a charter", |world| revision(world, &table) == next)?;
    }
    Ok(())
}

/// The row as it is on a node's disk.
pub fn stored(world: &World, host: Host, name: &RowName) -> Option<Columns> {
    rota_dbqs::stored_records(&Disk::new(world.store(host))).find_map(|item| match item {
        Record::Row(row) if row.name() == name => Some(row.into_columns()),
        _ => None,
    })
}

#[derive(Clone, Debug)]
pub(super) enum Intent {
    Write { row: usize, changes: Vec<(usize, Option<u64>)> },
    Delete { row: usize },
    Read { row: usize },
}

#[derive(Default)]
pub(super) struct Rows {
    /// The register of each value, which is at its own index.
    values: Vec<usize>,
    history: History<Register>,
    /// When each of the faulty writer's values was sent, until it is first read.
    lurking: BTreeMap<u64, i64>,
}

impl Rows {
    fn fresh(&mut self, row: usize, column: usize) -> u64 {
        self.values.push(row * COLUMNS + column);
        self.values.len() as u64 - 1
    }

    /// A value that may be written to the column at any time from now on.
    pub fn lurk(&mut self, row: usize, column: usize, tick: i64) -> u64 {
        let value = self.fresh(row, column);
        self.lurking.insert(value, tick);
        value
    }

    fn record_read(&mut self, row: usize, span: (i64, i64), columns: Columns) -> Verdict {
        let mut found: BTreeMap<_, _> = columns.values().collect();
        for column in 0..COLUMNS {
            let (register, value) = (row * COLUMNS + column, found.remove(&column.to_string()));
            let value =
                value.map(|bytes| bytes[..].try_into().map_or(u64::MAX, u64::from_be_bytes));
            ensure(
                value.is_none_or(|value| self.values.get(value as usize) == Some(&register)),
                || format!("column {column} of row {row} has a value that no writer gave it"),
            )?;
            if is_strong(row) {
                if let Some(sent) = value.and_then(|value| self.lurking.remove(&value)) {
                    self.history.abandoned(register, sent, Access::Write(value));
                }
                self.history.completed(register, span, Access::Read(value));
            }
        }
        ensure(found.is_empty(), || format!("row {row} has columns that nobody wrote: {found:?}"))
    }

    /// Waits until all honest members have the same rows, and then expects every read to return those.
    pub fn converge(world: &mut World, clients: &[Host]) -> Verdict {
        for name in (0..ROWS).map(nth) {
            let agreed = |world: &World| {
                let group = world.latest()?.group_for(name.key())?;
                let honest = group
                    .keys()
                    .filter_map(|key| world.host_of(key))
                    .filter(|&host| !world.is_liar(host));
                let copies: Vec<_> =
                    honest.map(|host| stored(world, host, &name).unwrap_or_default()).collect();
                copies.iter().all(|copy| *copy == copies[0]).then(|| copies[0].clone())
            };
            let mut has_converged = false;
            // A liar may yet bring a faulty write to light.
            for _ in 0..240 {
                if let Some(columns) = agreed(world) {
                    has_converged = true;
                    for &client in clients {
                        let read = Call::Dbqs(Storage::Row(table::Call::get(name.clone())));
                        let found = world.call(client, read, Duration::from_mins(1))?;
                        has_converged &= matches!(found, Ok(Answer::Found(Found::Columns(found))) if found == columns);
                    }
                }
                if has_converged {
                    break;
                }
                world.run_for(Duration::from_millis(250))?;
            }
            ensure(has_converged, || format!("{name:?} does not converge: {}", world.describe()))?;
        }
        Ok(())
    }
}

impl Traffic for Rows {
    type Intent = Intent;

    fn choose(&mut self, _: Host, rng: &mut ChaCha8Rng) -> Intent {
        let (row, first) = (rng.random_range(0..ROWS), rng.random_range(0..COLUMNS));
        let columns = first..rng.random_range(first..COLUMNS) + 1;
        match rng.random_range(0..20) {
            0..7 => Intent::Write {
                row,
                changes: columns.map(|it| (it, Some(self.fresh(row, it)))).collect(),
            },
            7 => Intent::Write { row, changes: columns.map(|column| (column, None)).collect() },
            8 => Intent::Delete { row },
            _ => Intent::Read { row },
        }
    }

    fn call(&self, intent: &Intent) -> Call {
        Call::Dbqs(Storage::Row(match intent {
            Intent::Write { row, changes } => {
                let changes =
                    changes.iter().map(|(column, value)| (column.to_string(), value.map(bytes)));
                table::Call::put(nth(*row), changes.collect()).expect("the write is small")
            }
            Intent::Delete { row } => table::Call::delete_row(nth(*row)),
            Intent::Read { row } => table::Call::get(nth(*row)),
        }))
    }

    fn record(&mut self, intent: Intent, span: (i64, i64), outcome: Outcome) -> Verdict {
        let (row, changes) = match (&intent, &outcome) {
            // A lone proxy that refuses for long enough is believed.
            (
                _,
                Err(
                    Failure::TimedOut { may_have_happened: false, .. }
                    | Failure::Refused(rota_core::Refusal::Revoked),
                ),
            ) => return Ok(()),
            (Intent::Read { row }, Ok(Answer::Found(Found::Columns(columns)))) => {
                return self.record_read(*row, span, columns.clone());
            }
            (_, Err(Failure::TimedOut { .. }) | Ok(Answer::Value(None))) => match intent {
                Intent::Write { row, changes } => (row, changes),
                Intent::Delete { row } => {
                    (row, (0..COLUMNS).map(|column| (column, None)).collect())
                }
                Intent::Read { .. } => return Err(format!("a read ended with {outcome:?}")),
            },
            _ => return Err(format!("{intent:?} ended with {outcome:?}")),
        };
        let end = if outcome.is_ok() { span.1 } else { i64::MAX };
        for (column, value) in changes.into_iter().filter(|_| is_strong(row)) {
            self.history.completed(row * COLUMNS + column, (span.0, end), Access::Write(value));
        }
        Ok(())
    }

    fn audit(&self) -> Vec<Intent> {
        let reads = (0..ROWS).map(|row| Intent::Read { row });
        let writes = (0..ROWS).map(|row| Intent::Write { row, changes: vec![(0, None)] });
        reads.clone().chain(writes).chain(reads).collect()
    }

    fn check(&self) -> Verdict {
        self.history.check("column")
    }
}
