//! `rota kv reencrypt`.

use rota_client::Client;
use rota_client::kv::{IfPlain, Reencryption};
use serde_json::json;

use super::{keyring, note};
use crate::cli::KeyspaceArgs;
use crate::failure::{Failure, Result};

pub async fn run(at: &KeyspaceArgs, from_plain: bool) -> Result {
    let keyring = keyring::read_if_given(at.encryption_key.as_deref())?
        .ok_or_else(|| Failure::bad_input("give the key file with --encryption-key"))?;
    let if_plain = if from_plain { IfPlain::Encrypt } else { IfPlain::Report };
    let work = async |client: &Client| {
        Ok(client.keyspace(&at.keyspace).encrypted(&keyring).reencrypt(if_plain).await?)
    };
    let unfinished =
        |_: &Failure| note("some values may have been rewritten; it is safe to run this again");
    let Reencryption { keys, rewritten, left, causes, revision, .. } =
        at.connection.with_client(work).await.inspect_err(unfinished)?;
    let key = keyring.current();
    if left > 0 {
        causes.iter().for_each(note);
        return Err(Failure::bad_input(format!(
            "{left} of {keys} values are not under the key {key}, and {rewritten} were rewritten; keep the old \
             keys, see to those values, and run this again"
        )));
    }
    // A script would go on to retire the keys that the keyspace it meant still needs.
    if revision == 1 {
        return Err(Failure::NotFound(format!(
            "the keyspace {:?} has never held a key; check its name",
            at.keyspace
        )));
    }
    if keys == 0 {
        note(format!(
            "the keyspace {:?} has no keys; if you meant another, give --keyspace",
            at.keyspace
        ));
    } else if from_plain {
        note(format!(
            "the history is still plain: run `rota kv compact --revision {revision}` with the same --keyspace. Any \
             reader can get the last 1,024 replaced values even then, the nodes have seen all, and disks and \
             earlier backups may keep them; so change the secrets among them"
        ));
    } else if keyring.ids().first() != Some(&key) {
        note(format!(
            "the history before revision {revision} still needs the old keys. Retire them once it is compacted, as \
             by `rota kv compact --revision {revision}` with the same --keyspace, and every other keyspace that \
             uses them is this far too"
        ));
    }
    at.connection.print(
        format!("all {keys} values are under the key {key} as of revision {revision}; {rewritten} were rewritten"),
        json!({ "keys": keys, "rewritten": rewritten, "encryption_key": key, "revision": revision }),
    )
}
