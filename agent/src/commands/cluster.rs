//! `rota cluster`.

use std::cmp::Ordering;
use std::time::Duration;

use rota_client::{Client, Error, Status};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile};
use rota_core::{ClusterVersion, Grant, document};
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::cli::ClusterCommand;
use crate::failure::{Failure, Result};
use crate::files::{self, Access};
use crate::stranger;

const POLL: Duration = Duration::from_millis(100);

pub async fn run(command: ClusterCommand) -> Result {
    match command {
        ClusterCommand::Pin { genesis, out, timeout, seeds } => {
            let genesis = files::read::<GenesisFile>(&genesis)?.genesis;
            // Once a cluster is down, nothing can write its file again.
            if out.is_file()
                && files::read::<ClusterFile>(&out).is_ok_and(|old| old.id != genesis.cluster())
            {
                return Err(Failure::bad_input(format!(
                    "{} already exists, and is of another cluster; choose another name",
                    out.display()
                )));
            }
            let cluster = stranger::pin(&genesis, &seeds.addresses, timeout).await?;
            files::write(&out, &cluster, Access::Public)
        }
        ClusterCommand::Evidence(args) => super::evidence::run(args).await,
        ClusterCommand::Refresh { no_wait, connection } => {
            let refresh = async |client: &Client| {
                let round = client.admin().refresh().await?;
                if !no_wait {
                    wait_for_round(client, round).await?;
                }
                Ok(round)
            };
            let round = connection.with_client(refresh).await?;
            connection.print("", json!({ "round": round, "ended": !no_wait }))
        }
        ClusterCommand::Submit { certificate: path, connection } => {
            let certificate = files::read_bytes(&path)?;
            let file: CertificateFile =
                document::parse(&certificate).map_err(files::invalid(&path))?;
            super::ceremony::require_complete(&file.certificate, &path)?;
            let submit = async |client: &Client| {
                if file.certificate.body.grant.new_signers().is_some() {
                    describe_rotation(&file, client);
                }
                if let Grant::Revoke { key } = file.certificate.body.grant {
                    describe_revocation(&client.status().await?, key.to_string());
                }
                if let Some(version) = file.certificate.body.grant.raise()
                    && let Some(warning) = version_warning(version, client.status().await?.version)
                {
                    super::note(warning);
                }
                super::domains::announce(client, &file.certificate.body.grant).await?;
                client.admin().submit(&certificate).await?;
                // The change is safe by now, so the command has succeeded whatever follows.
                Ok(timeout(connection.timeout, waiting_changes(client))
                    .await
                    .ok()
                    .and_then(|w| w.ok()))
            };
            let waiting = connection.with_client(submit).await?;
            let text = match waiting.as_deref() {
                None => "accepted; it takes effect with the next epoch".into(),
                Some([]) => "accepted, and in force".into(),
                Some(waiting) => format!(
                    "accepted; waiting for a handover or more members: {}",
                    waiting.join(", ")
                ),
            };
            connection.print(text, json!({ "accepted": true, "waiting": waiting }))
        }
    }
}

/// Waits for a Config that shows what has been accepted, and returns what still waits in it.
async fn waiting_changes(client: &Client) -> std::result::Result<Vec<String>, Error> {
    let mut status = client.status().await?;
    let accepted_by = status.epoch();
    while !status.settled && status.epoch() == accepted_by {
        sleep(POLL).await;
        status = client.status().await?;
    }
    Ok(status.waiting)
}

/// What to say first when a cluster that is at `current` is asked for `wanted`.
pub(super) fn version_warning(wanted: ClusterVersion, current: u16) -> Option<String> {
    match wanted.0.cmp(&current) {
        Ordering::Less => Some(format!(
            "warning: the cluster is at version {current}, and a version never falls, so \
             version={wanted} has no effect"
        )),
        Ordering::Equal => None,
        Ordering::Greater => Some(format!(
            "warning: once the cluster is at version {wanted}, no node can roll back to release 1 \
             (0.1.0), and that release's `rota backup` fails. Its other commands, its gateways and \
             programs built on it go on working, and its backups can still be restored"
        )),
    }
}

/// Says what a rotation to several keys is about to end.
fn describe_rotation(file: &CertificateFile, client: &Client) {
    super::endings::warn(file);
    let mut holders = file.kept.iter().filter_map(|it| it.body.grant.credential());
    if !holders.any(|it| it.key.to_string() == client.public_key().to_string()) {
        super::note("warning: it does not keep this profile, which stops working with it");
    }
}

/// The cluster keeps no list of clients, so it cannot tell a client's key from a mistyped one.
fn describe_revocation(status: &Status, key: String) {
    match status.members.iter().find(|member| member.key.to_string() == key) {
        Some(member) => super::note(format!("revoking the node at {}", member.address)),
        None if status.former_authorities.iter().any(|former| former.to_string() == key) => {
            super::note(
                "revoking a former authority, and with it every credential that it \
                 signed: this profile's too, unless it is from the new one",
            );
        }
        None => super::note(format!(
            "revoking {key}, which is no present member's key; if it is meant to be a client's, \
             see that `rota status` with that client's profile is then refused"
        )),
    }
}

/// Says what the round waits for, whenever that changes.
async fn wait_for_round(client: &Client, round: u64) -> Result {
    let (mut status, mut said) = (client.status().await?, Vec::new());
    while status.recoveries < round {
        for line in status.waiting.iter().filter(|line| !said.contains(*line)) {
            super::note(format!("waiting for {line}"));
        }
        said = status.waiting;
        sleep(5 * POLL).await;
        status = client.status().await?;
    }
    // Attested storage begins its new period an epoch later.
    Ok(waiting_changes(client).await.map(drop)?)
}
