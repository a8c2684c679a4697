//! Transactions as requests.

use dadtkv_core::{Age, Change, Claim, ClaimAction, Key, Transaction, TransactionId};

use super::{Malformed, range_of, text, value_of};
use crate::v1::{self, claim, write};

fn write_of((key, change): &(Key, Change)) -> v1::Write {
    let change = match change {
        Change::Put(value) => write::Change::Value(value.clone().into()),
        Change::Add(amount) => write::Change::Add(*amount),
        Change::Delete => write::Change::Delete(v1::Empty {}),
    };
    v1::Write { key: text(key), change: Some(change) }
}

fn change_of(v1::Write { key, change }: v1::Write) -> Result<(Key, Change), Malformed> {
    let change = match change.ok_or(Malformed("the change of a write"))? {
        write::Change::Value(value) => Change::Put(value_of(Some(value))?),
        write::Change::Add(amount) => Change::Add(amount),
        write::Change::Delete(_) => Change::Delete,
    };
    Ok((key.into(), change))
}

impl From<&Claim> for v1::Claim {
    fn from(Claim { age, attempt, action }: &Claim) -> Self {
        let keys = |keys: &[Key]| claim::Keys { keys: keys.iter().map(text).collect() };
        let action = match action {
            ClaimAction::Read => claim::Action::Read(v1::Empty {}),
            ClaimAction::Write(written) => claim::Action::Write(keys(written)),
            ClaimAction::Renew => claim::Action::Renew(v1::Empty {}),
            ClaimAction::Commit => claim::Action::Commit(v1::Empty {}),
            ClaimAction::Drop(claimed) => claim::Action::Drop(keys(claimed)),
        };
        v1::Claim { age: Some(age.0.into()), attempt: *attempt, action: Some(action) }
    }
}

impl TryFrom<v1::Claim> for Claim {
    type Error = Malformed;

    fn try_from(v1::Claim { age, attempt, action }: v1::Claim) -> Result<Self, Malformed> {
        let keys = |list: claim::Keys| list.keys.into_iter().map(Key::from).collect();
        let action = match action.ok_or(Malformed("the action of a claim"))? {
            claim::Action::Read(_) => ClaimAction::Read,
            claim::Action::Write(written) => ClaimAction::Write(keys(written)),
            claim::Action::Renew(_) => ClaimAction::Renew,
            claim::Action::Commit(_) => ClaimAction::Commit,
            claim::Action::Drop(claimed) => ClaimAction::Drop(keys(claimed)),
        };
        Ok(Claim { age: Age(age.ok_or(Malformed("the age of a claim"))?.into()), attempt, action })
    }
}

impl v1::TransactRequest {
    /// The request that runs `transaction` under `id`, but for its scan.
    pub fn new(id: TransactionId, transaction: &Transaction) -> Self {
        v1::TransactRequest {
            id: Some(id.into()),
            reads: transaction.reads.iter().map(text).collect(),
            writes: transaction.writes.iter().map(write_of).collect(),
            conditions: transaction.conditions.iter().map(Into::into).collect(),
            claim: transaction.claim.as_ref().map(Into::into),
        }
    }

    /// The id and the transaction.
    pub fn into_parts(self) -> Result<(TransactionId, Transaction), Malformed> {
        let mut transaction = Transaction::new();
        transaction.reads = self.reads.into_iter().map(Into::into).collect();
        transaction.writes = self.writes.into_iter().map(change_of).collect::<Result<_, _>>()?;
        transaction.conditions =
            self.conditions.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?;
        transaction.claim = self.claim.map(TryInto::try_into).transpose()?;
        Ok((self.id.ok_or(Malformed("the transaction's id"))?.into(), transaction))
    }
}

impl v1::ScanRequest {
    /// The request that runs `transaction` under `id`, if it has a scan that counts.
    pub fn new(id: TransactionId, transaction: &Transaction) -> Option<Self> {
        let range = transaction.scan.as_ref().filter(|_| transaction.is_read_only())?;
        Some(v1::ScanRequest {
            transaction: Some(v1::TransactRequest::new(id, transaction)),
            range: Some(range.into()),
        })
    }

    /// The id and the transaction.
    pub fn into_parts(self) -> Result<(TransactionId, Transaction), Malformed> {
        let (id, mut transaction) =
            self.transaction.ok_or(Malformed("the scan's transaction"))?.into_parts()?;
        transaction.scan = Some(range_of(self.range)?);
        Ok((id, transaction))
    }
}
