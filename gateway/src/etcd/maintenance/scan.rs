//! Reads all of a keyspace, holding one page at a time.

use rota_client::Error;
use rota_client::kv::{Keys, Keyspace, Page, Range};

pub fn everything() -> Range {
    Range::new(Keys::prefix(""))
}

/// Shows `visit` each page of `range`, all of one revision. Returns the keyspace's revision as the scan began.
pub async fn scan(
    keyspace: &Keyspace,
    range: Range,
    mut visit: impl FnMut(&Page),
) -> Result<u64, Error> {
    let (mut page, mut range) = (keyspace.range(range.clone()).await?, range);
    let current = page.revision;
    loop {
        visit(&page);
        let Some(rest) = range.after(&page) else { return Ok(current) };
        (page, range) = (keyspace.range(rest.clone()).await?, rest);
    }
}
