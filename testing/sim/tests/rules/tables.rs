//! What replicas take into a table, and what reads make of it.

use std::time::Duration;

use rota_core::Consistency::{Eventual, Strong};
use rota_core::{Amendment, Limits, Refusal, Role};
use rota_dbqs::table::{self, MAX_COLUMNS, MAX_ROW_BYTES};
use rota_dbqs::{Action, Record};
use rota_node::{Call, Failure, Order};
use rota_sim::workload::rows;

use crate::stage::{A_WHILE, Stage, columns, is_anti_entropy, row, steady};
use crate::tombstones::Hoarder;

fn with_a_writer() -> (Stage, usize) {
    let mut stage = Stage::with(4, steady());
    let writer = stage.world.add_client(Role::Writer).unwrap();
    stage.policy(&[writer]);
    (stage, writer)
}

#[test]
fn a_write_with_a_bad_signature_displaces_nothing() {
    let (mut stage, writer) = with_a_writer();
    stage.put_column(writer, Strong, "a", 1).unwrap();
    let mut write = stage.signed_by(writer, stage.world.date(), 2);
    write.cells_mut().for_each(|cell| cell.stamp.0 += 1);
    stage.tell_group(writer, row(Strong).key(), Action::Write(Record::Row(write)));
    assert_eq!(stage.get_row(writer, Strong), Ok(columns(&[("a", 1)])));
}

#[test]
fn a_read_repairs_the_members_that_it_finds_behind() {
    let (mut stage, writer) = with_a_writer();
    stage.lose(|_, _, message| is_anti_entropy(message));
    stage.world.crash(0);
    stage.put_column(writer, Strong, "a", 1).unwrap();
    stage.world.start(0);
    stage.world.crash(1);
    assert_eq!(stage.get_row(writer, Strong), Ok(columns(&[("a", 1)])));
    assert_eq!(stage.copies(), 4);
}

#[test]
fn a_stamp_from_the_far_future_is_refused_and_a_mended_clock_writes_again() {
    let (mut stage, writer) = with_a_writer();
    stage.world.set_clock_ahead(writer, 2 * table::MAX_AHEAD);
    assert_eq!(stage.put_column(writer, Strong, "a", 1), Err(Failure::Refused(Refusal::Clock)));
    assert_eq!(stage.copies(), 0);
    stage.world.set_clock_ahead(writer, table::MAX_AHEAD / 2);
    stage.put_column(writer, Strong, "a", 2).unwrap();
}

#[test]
fn a_removed_writer_keeps_what_it_wrote_and_gets_no_more_in_through_a_reader_or_a_liar() {
    let (mut stage, writer) = with_a_writer();
    let (reader, key) = (stage.world.add_client(Role::Reader).unwrap(), row(Strong).key());
    stage.put_column(writer, Strong, "a", 1).unwrap();
    stage.policy(&[]);
    stage.tell_group(
        writer,
        key,
        Action::Write(Record::Row(stage.signed_by(writer, stage.world.date(), 2))),
    );
    assert_eq!(
        stage.put_column(writer, Strong, "a", 3),
        Err(Failure::Refused(Refusal::NotAWriter))
    );

    let before_the_end = stage.world.date();
    stage.policy(&[]);
    stage.tell_group(reader, key, Action::Repair(stage.signed_by(writer, before_the_end, 4)));
    let later = Record::Row(stage.signed_by(writer, stage.world.date(), 5));
    stage.world.corrupt(0, "hoarding", Box::new(Hoarder(vec![later])));
    for node in 1..4 {
        stage.replace(node);
        stage.calm_down();
    }
    assert_eq!(stage.get_row(reader, Strong), Ok(columns(&[("a", 1)])));
}

#[test]
fn only_an_admin_amends_a_policy_and_no_amendment_applies_twice() {
    let (mut stage, writer) = with_a_writer();
    let (key, consistency) = (stage.world.member(writer).key, Strong);
    let amend = |revision| {
        Call::Order(Order::Amend(Amendment {
            table: "Strong".into(),
            revision,
            consistency,
            writers: [key].into(),
            last_stamp: None,
        }))
    };
    stage.policy(&[]);
    assert_eq!(
        stage.world.call(writer, amend(3), A_WHILE).unwrap().err(),
        Some(Failure::Refused(Refusal::LacksRole(Role::Admin)))
    );
    stage.call(amend(1)).unwrap();
    stage.wait();
    assert!(!stage.config().policy("Strong").unwrap().unwrap().has_writer(key));
}

#[test]
fn a_client_with_an_old_config_finds_a_table_that_was_created_since() {
    let mut stage =
        Stage::with(4, rota_core::Settings { lease: Duration::from_hours(1), ..steady() });
    let reader = stage.world.add_client(Role::Reader).unwrap();
    assert_eq!(stage.get_row(reader, Strong), Err(Failure::NoTable));
    stage.policy(&[]);
    assert_eq!(stage.get_row(reader, Strong), Ok(Vec::new()));
}

#[test]
fn an_eventual_table_serves_with_any_two_of_four_and_a_strong_one_does_not() {
    let mut stage =
        Stage::with(4, rota_core::Settings { lease: Duration::from_hours(1), ..steady() });
    let admin = stage.admin;
    stage.policy(&[]);
    for (value, cut_off) in [(1, [0, 1]), (2, [2, 3]), (3, [0, 2])] {
        stage.world.partition(&cut_off);
        stage.put_column(admin, Eventual, "a", value).unwrap();
        assert_eq!(stage.get_row(admin, Eventual), Ok(columns(&[("a", value)])));
    }
    assert!(matches!(stage.get_row(admin, Strong), Err(Failure::TimedOut { .. })));
    stage.world.heal();
    stage.world.run_for(Duration::from_mins(5)).unwrap();
    stage.until(|world| {
        (0..4).all(|node| {
            rows::stored(world, node, &row(Eventual))
                .is_some_and(|it| it.values().eq(columns(&[("a", 3)])))
        })
    });
}

#[test]
fn a_full_row_takes_no_more_but_can_be_changed_and_emptied() {
    let (mut stage, writer) = with_a_writer();
    let full = Err(Failure::Refused(Refusal::RowFull));
    let wide = (0..MAX_COLUMNS).map(|n| (n.to_string(), Some("v".into()))).collect();
    stage.on_row(writer, table::Call::put(row(Strong), wide).unwrap()).unwrap();
    assert_eq!(stage.put_column(writer, Strong, "one more", 1), full);
    stage.put_column(writer, Strong, "0", 1).unwrap();

    stage.on_row(writer, table::Call::delete_row(row(Strong))).unwrap();
    let large = [("a".into(), Some(vec![0; MAX_ROW_BYTES - 1].into()))].into();
    stage.on_row(writer, table::Call::put(row(Strong), large).unwrap()).unwrap();
    assert_eq!(stage.put_column(writer, Strong, "b", 1), full);
    assert_eq!(stage.get_row(writer, Strong).unwrap().len(), 1);
}

#[test]
fn columns_count_against_their_own_writers_quota() {
    let mut stage = Stage::with(4, steady());
    let limits = Limits { quota_bytes: Some(1400), ..Limits::default() };
    let writer = stage.world.add_limited_client(Role::Writer, limits).unwrap();
    stage.policy(&[writer]);
    stage.put_column(writer, Strong, "a", 1).unwrap();
    assert_eq!(stage.put_column(writer, Strong, "b", 1), Err(Failure::Refused(Refusal::OverQuota)));
    stage.put_column(stage.admin, Strong, "a", 2).unwrap();
    stage.put_column(writer, Strong, "b", 1).unwrap();
}
