//! `rota node salvage`.

use std::time::SystemTime;

use rota_core::files::CertificateFile;
use rota_core::{Grant, Refusal, Support};
use rota_dbft::Services;
use rota_node::backup::{BackupEntry, Chain, MAGIC};
use rota_node::{Identity, Node};

use crate::cli::Salvage;
use crate::commands::destination::{Destination, cannot_write};
use crate::commands::{ceremony, note};
use crate::failure::{Failure, Result};
use crate::files;
use crate::node_dir::NodeDir;
use crate::runtime::open_node;

pub fn run(Salvage { dir: path, cert, out }: &Salvage, services: Services) -> Result {
    let CertificateFile { cluster, certificate, .. } = files::read(cert)?;
    ceremony::require_complete(&certificate, cert)?;
    let (dir, cert, path) = (NodeDir::open(path)?, cert.display(), path.display());
    if certificate.body.grant != (Grant::Fence {}) {
        return Err(Failure::bad_input(format!(
            "{cert} is no recovery certificate; have `rota authority fence` sign one"
        )));
    }
    let nothing =
        || Failure::bad_input(format!("{path} holds no data of a cluster; salvage another node"));
    if !NodeDir::is_claimed(dir.path()) {
        return Err(nothing());
    }
    dir.check_data(cluster)?;
    let mut destination = Destination::open(out, &[], |_| false)?;

    let (store, incarnation) = dir.open_store()?;
    let identity = Identity {
        cluster,
        key: dir.key.clone(),
        incarnation,
        genesis: None,
        admission: None,
        seeds: Vec::new(),
        support: Support::of_this_binary(),
    };
    let mut node = open_node(identity, services, store.clone());
    let intact = |node: &Node| node.failure().cloned().map_or(Ok(()), Err);
    intact(&node)?;
    if let Some(service) = node.missing_service() {
        return Err(Failure::bad_input(format!(
            "{path} has run the service {service:?}; salvage it with a program that has \
             that service"
        )));
    }
    node.raise_fence(certificate).map_err(|refusal| match refusal {
        Refusal::NoMember => nothing(),
        _ => Failure::Refused(format!(
            "this node refuses {cert}: {refusal}; have the last authority that it knew sign one"
        )),
    })?;
    node.poll_batch().map_or(Ok(()), |batch| store.commit(&batch))?;

    let (mut chain, writer) = (Chain::default(), destination.writer());
    writer.write_all(MAGIC).map_err(cannot_write)?;
    let mut is_empty = true;
    let mut write = |record| {
        is_empty &= matches!(record, BackupEntry::Heading(_) | BackupEntry::End);
        writer.write_all(&chain.seal(&record)).map_err(cannot_write)
    };
    node.salvage(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), &mut write)?;
    intact(&node)?;
    write(BackupEntry::End)?;
    destination.finish()?;
    if is_empty {
        note(format!("{path} held no keyspace, object, table or blob"));
    }
    note(format!(
        "salvaged, with the digest {}. The node is fenced off, and whenever it runs it \
         stops the rest of its cluster. Give all salvages together to `rota restore`",
        chain.digest()
    ));
    Ok(())
}
