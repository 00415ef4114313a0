//! A ledger with transfers, as a Rota service. One program is both its node and its client:
//!
//! ```text
//! ledger dev                        # or any other rota command; its nodes run the ledger too
//! ledger open alice 100
//! ledger transfer alice bob 30
//! ledger balance bob
//! ```

use std::process::ExitCode;

use rota_agent::{Builder, Rejection, Service, State};
use rota_client::{Client, Profile};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
enum Operation {
    Open { account: String, deposit: u64 },
    Transfer { from: String, to: String, amount: u64 },
}

#[derive(Serialize, Deserialize)]
struct Account {
    /// Only the client that opened the account may spend from it.
    owner: Option<[u8; 32]>,
    balance: u64,
}

fn load(state: &State, name: &str) -> Result<Account, Rejection> {
    let stored =
        state.get(name).ok_or_else(|| Rejection::new(format!("there is no account {name:?}")))?;
    Ok(serde_json::from_slice(&stored)?)
}

fn save(state: &mut State, name: &str, account: &Account) -> Result<(), Rejection> {
    state.put(name, serde_json::to_vec(account)?)
}

struct Ledger;

impl Service for Ledger {
    fn execute(&self, state: &mut State, operation: &[u8]) -> Result<Vec<u8>, Rejection> {
        match serde_json::from_slice(operation)? {
            Operation::Open { account, .. } if state.get(&account).is_some() => {
                return Err(Rejection::new("the account exists already"));
            }
            Operation::Open { account, deposit } => {
                save(state, &account, &Account { owner: state.caller(), balance: deposit })?;
            }
            Operation::Transfer { from, to, amount } => {
                let mut payer = load(state, &from)?;
                if payer.owner != state.caller() {
                    return Err(Rejection::new("the account is somebody else's"));
                }
                payer.balance = payer
                    .balance
                    .checked_sub(amount)
                    .ok_or(Rejection::new("insufficient funds"))?;
                save(state, &from, &payer)?;
                // If anything fails from here on, the debit is undone with it.
                let mut payee = load(state, &to)?;
                payee.balance =
                    payee.balance.checked_add(amount).ok_or(Rejection::new("too much money"))?;
                save(state, &to, &payee)?;
            }
        }
        Ok(b"done".to_vec())
    }

    fn query(&self, state: &State, account: &[u8]) -> Result<Vec<u8>, Rejection> {
        Ok(load(state, str::from_utf8(account)?)?.balance.to_string().into())
    }
}

#[tokio::main]
async fn call(words: &[&str]) -> Result<String, Box<dyn std::error::Error>> {
    let profile = std::env::var("ROTA_PROFILE").unwrap_or_else(|_| ".rota/client.toml".into());
    // Each item is a separate ledger, and a transfer is atomic within one.
    let books = Client::new(Profile::load(profile)?)?.service("ledger", "books");
    let execute =
        async |operation| books.execute(serde_json::to_vec(&operation).unwrap_or_default()).await;
    let reply = match *words {
        ["open", account, deposit] => {
            execute(Operation::Open { account: account.into(), deposit: deposit.parse()? }).await?
        }
        ["transfer", from, to, amount] => {
            execute(Operation::Transfer {
                from: from.into(),
                to: to.into(),
                amount: amount.parse()?,
            })
            .await?
        }
        ["balance", account] => books.query(account.to_owned()).await?,
        _ => {
            return Err(
                "usage: open ACCOUNT DEPOSIT | transfer FROM TO AMOUNT | balance ACCOUNT".into()
            );
        }
    };
    Ok(String::from_utf8_lossy(&reply).into())
}

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    if !matches!(words.first(), Some(&("open" | "transfer" | "balance"))) {
        return Builder::new().service("ledger", Ledger).main();
    }
    match call(&words) {
        Ok(reply) => println!("{reply}"),
        Err(error) => {
            eprintln!("error: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
