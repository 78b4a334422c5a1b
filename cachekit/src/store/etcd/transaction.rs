//! Reads and conditional writes, in as few requests as the server's limits allow.

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp, TxnOpResponse};
use futures_util::future::try_join_all;

use super::MAX_RECORD_BYTES;
use super::link::{Called, Member};
use crate::store::{Condition, Stamp, Write};

/// The default limit is 128, which nested operations count against.
const OPERATIONS_PER_REQUEST: usize = 64;

pub(super) async fn read(member: &Member, keys: &[String]) -> Called<Vec<Option<Vec<u8>>>> {
    let gets = |keys: &[String]| keys.iter().map(|key| TxnOp::get(key.as_str(), None)).collect();
    let record = |reply| match reply {
        TxnOpResponse::Get(mut found) => found.take_kvs().pop().map(|item| item.into_key_value().1),
        _ => None,
    };
    let requests = keys.chunks(OPERATIONS_PER_REQUEST).map(gets).collect();
    Ok(send(member, requests).await?.map(record).collect())
}

pub(super) async fn write(member: &Member, writes: &[Write]) -> Called<Vec<bool>> {
    let (mut requests, mut bytes): (Vec<Vec<TxnOp>>, _) = (Vec::new(), 0);
    for write in writes {
        let change = match (write.record(), write.ttl()) {
            (None, _) => TxnOp::delete(write.key(), None),
            (Some(record), None) => TxnOp::put(write.key(), record, None),
            (Some(record), Some(ttl)) => TxnOp::put(
                write.key(),
                record,
                Some(
                    PutOptions::new().with_lease(member.leases.lasting(&member.client, ttl).await?),
                ),
            ),
        };
        let operation = TxnOp::txn(Txn::new().when(comparisons(write)).and_then([change]));
        let size = 3 * write.key().len() + write.record().map_or(0, <[u8]>::len);
        bytes += size;
        match requests
            .last_mut()
            .filter(|request| request.len() < OPERATIONS_PER_REQUEST && bytes <= MAX_RECORD_BYTES)
        {
            Some(request) => request.push(operation),
            None => {
                requests.push(vec![operation]);
                bytes = size;
            }
        }
    }
    Ok(send(member, requests)
        .await?
        .map(|reply| matches!(reply, TxnOpResponse::Txn(nested) if nested.succeeded()))
        .collect())
}

async fn send(
    member: &Member,
    requests: Vec<Vec<TxnOp>>,
) -> Called<impl Iterator<Item = TxnOpResponse>> {
    let send = |operations| async move { member.kv().txn(Txn::new().and_then(operations)).await };
    Ok(try_join_all(requests.into_iter().map(send))
        .await?
        .into_iter()
        .flat_map(|reply| reply.op_responses()))
}

/// etcd compares whole values, in byte order, so "starts with the stamp" is a range.
fn comparisons(write: &Write) -> Vec<Compare> {
    let key = write.key();
    let stamp = match write.condition() {
        Condition::Always => return Vec::new(),
        Condition::Absent => return vec![Compare::version(key, CompareOp::Equal, 0)],
        Condition::Stamp(stamp) => stamp,
    };
    let Ok(number) = <[u8; Stamp::LEN]>::try_from(stamp.as_bytes()).map(u128::from_be_bytes) else {
        return vec![Compare::value(key, CompareOp::Equal, stamp.as_bytes())];
    };
    let above = number.checked_sub(1).map(|before| {
        Compare::value(key, CompareOp::Greater, [before.to_be_bytes(), [0xff; Stamp::LEN]].concat())
    });
    let below = number
        .checked_add(1)
        .map(|after| Compare::value(key, CompareOp::Less, after.to_be_bytes()));
    above.into_iter().chain(below).collect()
}
