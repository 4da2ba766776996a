//! The addresses are those of the name and its aliases by hickory's parser, whatever follows them.
//! A wrong id gives none.

#![no_main]

use std::net::IpAddr;

use camod::internals::dns_addresses;
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData};

const NAME: &str = "a.test.";
const QUESTION: &[u8] = b"\x01a\x04test\0\0\x01\0\x01";

/// The addresses of the name and of its aliases, by hickory's own parser.
fn expected(message: &Message) -> Vec<IpAddr> {
    let answers = message.answers.iter();
    let records = answers.filter(|record| record.dns_class == DNSClass::IN);
    let mut names = vec![NAME.parse::<Name>().unwrap()];
    for _ in 0..32 {
        let alias = records.clone().find_map(|record| match &record.data {
            RData::CNAME(alias) if names.last() == Some(&record.name) => Some(alias.0.clone()),
            _ => None,
        });
        names.extend(alias);
    }
    records
        .filter_map(|record| match record.data {
            RData::A(address) if names.contains(&record.name) => Some(IpAddr::V4(address.0)),
            _ => None,
        })
        .collect::<Vec<_>>()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(dns_addresses(NAME, bytes, 1), None);
    let [
        high,
        low,
        answers,
        authorities,
        additionals,
        ref records @ ..,
    ] = *bytes
    else {
        return;
    };
    let counts = [
        0,
        1,
        0,
        answers % 40,
        0,
        authorities % 3,
        0,
        additionals % 3,
    ];
    let mut response = [&[0, 0, high, low][..], &counts, QUESTION, records].concat();
    let Some(addresses) = dns_addresses(NAME, &response, 0) else {
        return;
    };
    // A name that points into the header depends on the query's random id.
    if response
        .windows(2)
        .any(|pair| pair[0] == 0xc0 && pair[1] < 12)
    {
        return;
    }
    if let Ok(message) = Message::from_vec(&response)
        && message.metadata.response_code == ResponseCode::NoError
    {
        assert_eq!(addresses, expected(&message));
    }
    // Additional records that are announced and missing spoil no address.
    response[10] = 0xff;
    assert_eq!(
        dns_addresses(NAME, &response, 0).unwrap_or_default(),
        addresses
    );
});
