//! `rota cluster evidence`.

use std::path::Path;

use rota_client::{Client, PublicKey};
use rota_core::files::ClusterFile;
use rota_core::{Offence, Suspension, document};
use rota_ms::{EvidenceFile, Finding};
use serde_json::json;

use crate::cli::{Connection, EvidenceArgs};
use crate::failure::{Failure, Result};
use crate::files::{self, Access};

pub async fn run(EvidenceArgs { key, out, check, cluster, connection }: EvidenceArgs) -> Result {
    match (key, out, check) {
        (Some(key), Some(out), None) => fetch(key, &out, &connection).await,
        (None, _, Some(path)) => {
            let pinned = cluster.as_deref().map(files::read::<ClusterFile>).transpose()?;
            let finding = verify(&files::read(&path)?, pinned.as_ref(), &path)?;
            print(finding, pinned.is_some(), &connection)
        }
        _ => Err(Failure::bad_input("give a member's KEY and --out FILE, or else --check FILE")),
    }
}

async fn fetch(key: PublicKey, out: &Path, connection: &Connection) -> Result {
    let ask = async |client: &Client| Ok(client.evidence(key).await?);
    let text = connection.with_client(ask).await?.ok_or_else(|| {
        Failure::NotFound(format!("{key} is no suspended member; `rota status` shows which are"))
    })?;
    let file = document::parse(text.as_bytes()).map_err(files::invalid(out))?;
    // The client has checked the header against its profile's service key.
    let finding = verify(&file, None, out)?;
    // The cluster drops a proof with its suspension, so a file that is there may be the only copy.
    files::write(out, &file, Access::Unique)?;
    if files::is_standard_stream(out) { Ok(()) } else { print(finding, true, connection) }
}

fn verify(file: &EvidenceFile, pinned: Option<&ClusterFile>, path: &Path) -> Result<Finding> {
    file.verify(pinned)
        .map_err(|flaw| Failure::NotFound(format!("{} proves nothing: {flaw}", path.display())))
}

/// `is_pinned` says that the finding's service key is known to be the cluster's.
fn print(finding: Finding, is_pinned: bool, connection: &Connection) -> Result {
    let Finding {
        cluster,
        service_key,
        member,
        suspension: Suspension { since, offence, proof, .. },
    } = finding;
    let stands_alone = matches!(offence, Offence::TwoVotes | Offence::FalseTimeout);
    let ground = match proof {
        Some(_) if stands_alone => "the member's own signatures",
        Some(_) => "the member's own signature, and the committee's on what it should have signed",
        None => "the committee's word alone",
    };
    if !stands_alone && !is_pinned {
        super::note(
            "warning: this holds only if the file's service key is the cluster's; check that with \
             --cluster cluster.toml",
        );
    }
    let text = format!(
        "member     {member}\ncluster    {cluster}\nsuspended  in epoch {since}: it {offence}\n\
         shown by   {ground}"
    );
    let json = json!({
        "key": member,
        "cluster": cluster,
        "service_key": service_key,
        "epoch": since,
        "offence": offence.name(),
        "signed_by_member": proof.is_some(),
        "conclusive": stands_alone || is_pinned,
    });
    connection.print(text, json)
}
