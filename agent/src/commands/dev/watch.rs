//! Reports what happens to a development cluster.

use std::time::Duration;

use rota_client::{Client, Error, Member, Status};

use super::nodes::Nodes;
use crate::commands::{note, print_line};
use crate::failure::{Failure, Result};

const POLL: Duration = Duration::from_millis(500);

/// A reader that has gone away, as one that waited for `ready` may, does not stop the cluster.
fn report(line: String) {
    let _ = print_line(line);
}

pub async fn epochs(client: &Client) -> Result {
    let mut last: Option<Status> = None;
    loop {
        match client.status().await {
            Ok(status) if last.as_ref().is_none_or(|last| last.epoch() < status.epoch()) => {
                report(summary(&status));
                last.iter().flat_map(|last| changes(last, &status)).for_each(report);
                last = Some(status);
            }
            Ok(_) => {}
            Err(error @ Error::Unavailable { .. }) => note(error),
            Err(error) => {
                note(format!("no longer reporting epochs: {error}"));
                return std::future::pending().await;
            }
        }
        tokio::time::sleep(POLL).await;
    }
}

fn summary(status: &Status) -> String {
    let active = status.members.iter().filter(|member| member.active).count();
    let committee = status.members.iter().chain(&status.leaving).filter(|member| member.committee);
    let mut committee: Vec<_> = committee.map(|member| member.address.as_str()).collect();
    committee.sort_unstable();
    let handovers = match status.handovers {
        0 => String::new(),
        handovers => format!(", handovers: {handovers}"),
    };
    let (epoch, members) = (status.epoch().get(), status.members.len());
    format!(
        "epoch {epoch}: {active} of {members} active{handovers}, committee {}",
        committee.join(" ")
    )
}

fn changes(old: &Status, new: &Status) -> Vec<String> {
    let find = |status: &Status, member: &Member| {
        status.members.iter().find(|other| other.key == member.key).map(|other| other.active)
    };
    let event = |member: &Member| {
        let event = match (find(old, member), find(new, member)) {
            (None, _) => "joined",
            (_, None) => "was removed",
            (Some(true), Some(false)) => "is inactive",
            (Some(false), Some(true)) => "reconnected",
            _ => return None,
        };
        Some(format!("  {} {event}", member.address))
    };
    let removed = old.members.iter().filter(|member| find(new, member).is_none());
    new.members.iter().chain(removed).filter_map(event).collect()
}

/// The cluster carries on without a node that dies; that is what it is for.
pub async fn exits(nodes: &mut Nodes) -> Result {
    while let Some(exit) = nodes.next_exit().await {
        let status = exit.status.map_or("unknown status".into(), |status| status.to_string());
        report(format!(
            "{} has exited ({status}), and returns when `rota dev` next starts; see {}",
            exit.address,
            exit.log.display()
        ));
    }
    Err(Failure::Unavailable("every node has exited; run `rota dev` again to resume".into()))
}
