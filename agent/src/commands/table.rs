//! `rota table`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rota_client::table::{self, MAX_ROW_BYTES, Table, TablePolicy};
use rota_client::{Bytes, Client, Error, PublicKey};
use serde_json::{Value, json};

use crate::cli::{Connection, Consistency, Row, TableCommand};
use crate::failure::{Failure, Result};
use crate::files;

pub async fn run(command: TableCommand) -> Result {
    match command {
        TableCommand::Create { table, consistency, writers, connection } => {
            let create = async |client: &Client| {
                Ok(client.admin().create_table(&table, consistency.into(), writers).await?)
            };
            connection.with_client(create).await?;
            connection.print("", json!({ "table": table, "exists": true }))
        }
        TableCommand::Writers { table, add, remove, connection } => {
            writers(&table, add, remove, &connection).await
        }
        TableCommand::Put { row, columns } => {
            let columns = parse(columns)?;
            let done = json!({ "table": row.table, "row": row.row, "columns": columns.len() });
            row.with_table(async |table| table.put(&row.row, columns).await).await?;
            row.connection.print("", done)
        }
        TableCommand::Get { row, column } => get(&row, column).await,
        TableCommand::Delete { row, columns } => {
            row.with_table(async |table| match columns.is_empty() {
                true => table.delete(&row.row).await,
                false => table.delete_columns(&row.row, columns).await,
            })
            .await?;
            row.connection.print("", json!({ "table": row.table, "row": row.row, "deleted": true }))
        }
    }
}

impl From<Consistency> for table::Consistency {
    fn from(consistency: Consistency) -> Self {
        match consistency {
            Consistency::Strong => Self::Strong,
            Consistency::Eventual => Self::Eventual,
        }
    }
}

impl Row {
    pub(super) async fn with_table<T>(
        &self,
        work: impl AsyncFnOnce(Table) -> std::result::Result<T, Error>,
    ) -> Result<T> {
        let work = async |client: &Client| Ok(work(client.table(&self.table)).await?);
        self.connection.with_client_via(&self.via.proxies, work).await
    }
}

async fn writers(
    table: &str,
    add: Vec<PublicKey>,
    remove: Vec<PublicKey>,
    connection: &Connection,
) -> Result {
    if let Some(key) = add.iter().find(|key| remove.contains(key)) {
        return Err(Failure::bad_input(format!(
            "{key} is both to be added and removed; choose one"
        )));
    }
    let change = async |client: &Client| {
        let policy = async || client.table(table).policy().await?.ok_or(Error::NoTable);
        if !add.is_empty() {
            client.admin().add_writers(table, add).await?;
        }
        if !remove.is_empty() {
            let listed = policy().await?.writers;
            for key in remove.iter().filter(|key| !listed.contains(key)) {
                super::note(format!("{key} was not one of the writers"));
            }
            client.admin().remove_writers(table, remove).await?;
        }
        Ok(policy().await?)
    };
    let TablePolicy { consistency, writers, .. } = connection.with_client(change).await?;
    let writers: Vec<_> = writers.iter().map(PublicKey::to_string).collect();
    let consistency = format!("{consistency:?}").to_lowercase();
    connection.print(
        writers.join("\n"),
        json!({ "table": table, "consistency": consistency, "writers": writers }),
    )
}

fn parse(pairs: Vec<OsString>) -> Result<BTreeMap<String, Vec<u8>>> {
    let (mut columns, mut has_read_input) = (BTreeMap::new(), false);
    for pair in pairs.into_iter().map(OsString::into_vec) {
        let split = pair.iter().position(|&byte| byte == b'=');
        let Some((Ok(column), value)) =
            split.map(|at| (str::from_utf8(&pair[..at]), &pair[at + 1..]))
        else {
            let shown = String::from_utf8_lossy(&pair);
            return Err(Failure::bad_input(format!(
                "write {shown:.80?} as COLUMN=VALUE, with the column's name in UTF-8"
            )));
        };
        let value = match value {
            b"-" if std::mem::replace(&mut has_read_input, true) => {
                return Err(Failure::bad_input("only one column can come from standard input"));
            }
            b"-" => files::read_up_to(Path::new("-"), MAX_ROW_BYTES)?,
            value => value.into(),
        };
        if columns.insert(column.to_owned(), value).is_some() {
            return Err(Failure::bad_input(format!(
                "the column {column:?} is given twice; keep one"
            )));
        }
    }
    Ok(columns)
}

async fn get(row: &Row, column: Option<String>) -> Result {
    let mut columns = row.with_table(async |table| table.get(&row.row).await).await?;
    columns.retain(|name, _| column.as_ref().is_none_or(|column| column == name));
    let Some(first) = columns.values().next() else {
        let what = column.map_or(String::new(), |column| format!("column {column:?} of a "));
        return Err(Failure::NotFound(format!(
            "there is no {what}row {:?} in the table {:?}",
            row.row, row.table
        )));
    };
    match (row.connection.json, column) {
        (true, _) => super::print_line(
            columns.iter().map(|(name, value)| (name, as_json(value))).collect::<Value>(),
        ),
        (false, Some(_)) => super::print_bytes(first),
        (false, None) => columns.iter().try_for_each(|(name, value)| {
            super::print_line(format!(
                "{}={}",
                super::one_line(name.as_bytes()).replace('=', "\\x3d"),
                super::one_line(value)
            ))
        }),
    }
}

fn as_json(value: &Bytes) -> Value {
    str::from_utf8(value).map_or_else(|_| json!({ "hex": hex::encode(value) }), Value::from)
}
