//! The rules of the bank, which `control bank` and scripts share.

use std::collections::BTreeMap;

use dadtkv_core::{Key, Value};

/// A deposit cuts a greater balance to this.
const BALANCE_CAP: i128 = 1_000_000_000;

/// An open interactive transaction. An error is the cause that has ended it.
pub(crate) trait Keys {
    async fn get(&mut self, key: &Key) -> Result<Option<Value>, String>;
    async fn put(&mut self, key: &Key, value: i64) -> Result<(), String>;
}

/// Why a command cannot be done, which ends its transaction.
pub(crate) enum Refusal {
    NotFound,
    Other(String),
}

impl From<String> for Refusal {
    fn from(cause: String) -> Self {
        Refusal::Other(cause)
    }
}

/// The accounts as one transaction sees them.
pub(crate) struct Accounts<K> {
    pub(crate) keys: K,
    /// The balances that the transaction has left negative. They are never committed, so they need not fit a value.
    pub(crate) overdrawn: BTreeMap<Key, i128>,
}

impl<K: Keys> Accounts<K> {
    pub(crate) fn new(keys: K) -> Self {
        Accounts { keys, overdrawn: BTreeMap::new() }
    }

    pub(crate) async fn deposit(&mut self, account: &Key, amount: u128) -> Result<(), Refusal> {
        let balance = self.find(account).await?.unwrap_or(0);
        self.set(account, balance.saturating_add_unsigned(amount).min(BALANCE_CAP)).await
    }

    pub(crate) async fn withdraw(&mut self, account: &Key, amount: u128) -> Result<(), Refusal> {
        let balance = self.balance(account).await?.checked_sub_unsigned(amount);
        self.set(account, balance.ok_or_else(|| format!("{account} would fall below {}", i128::MIN))?).await
    }

    pub(crate) async fn balance(&mut self, account: &Key) -> Result<i128, Refusal> {
        self.find(account).await?.ok_or(Refusal::NotFound)
    }

    /// Why the transaction must not commit, if it must not.
    pub(crate) fn veto(&self) -> Option<String> {
        let (account, balance) = self.overdrawn.first_key_value()?;
        Some(format!("{account} would end negative, at {balance}"))
    }

    async fn find(&mut self, account: &Key) -> Result<Option<i128>, String> {
        if let Some(balance) = self.overdrawn.get(account) {
            return Ok(Some(*balance));
        }
        match self.keys.get(account).await? {
            None => Ok(None),
            Some(Value::Integer(balance)) => Ok(Some(balance.into())),
            Some(Value::Bytes(_)) => Err(format!("{account} holds bytes, and not a balance")),
        }
    }

    async fn set(&mut self, account: &Key, balance: i128) -> Result<(), Refusal> {
        // An overdrawn account is written too, which claims it.
        self.keys.put(account, i64::try_from(balance).unwrap_or(i64::MIN)).await?;
        match balance < 0 {
            true => self.overdrawn.insert(account.clone(), balance),
            false => self.overdrawn.remove(account),
        };
        Ok(())
    }
}
