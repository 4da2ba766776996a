//! A query for the addresses of one family, and what a response to it means.
//!
//! hickory-proto writes the query and reads names. The records are walked here, so that one which
//! is malformed and of no interest spoils no answer.

use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::op::{self, Edns, Header, Message, MessageType, Metadata, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

/// The size of datagram that EDNS asks for, which no ordinary link fragments.
const EDNS_PAYLOAD_SIZE: u16 = 1232;
/// The limit on the aliases that lead from a name to its addresses.
const MAX_ALIASES: usize = 32;
const CLASS_INTERNET: u16 = 1;

/// A query as it is sent.
pub(crate) struct Query {
    id: u16,
    question: op::Query,
    pub(crate) has_edns: bool,
    pub(crate) bytes: Vec<u8>,
}

/// What a server has responded.
#[derive(Debug, PartialEq)]
pub(crate) enum Response {
    Answer(Answer),
    /// The answer did not fit, or breaks off.
    Truncated,
    /// The server did not understand the query, as one that lacks EDNS does not.
    NotUnderstood,
    /// The server failed, refused, or does no recursion.
    Failure,
}

/// What the servers know of a name's addresses, in one family or in both.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Answer {
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) name_exists: bool,
    /// `None` if the server gave no lifetime.
    pub(crate) ttl: Option<Duration>,
    /// Whether the other family was asked for too, and is missing.
    pub(crate) is_partial: bool,
}

/// A resource record whose data has not been parsed.
struct Record<'a> {
    owner: Name,
    kind: RecordType,
    class: u16,
    ttl: u32,
    data: &'a [u8],
    /// Where `data` is in the message, for the names in it that point to earlier ones.
    offset: u16,
}

impl Query {
    /// Its id is random, as is the port that the kernel picks.
    pub(crate) fn new(name: &Name, kind: RecordType, has_edns: bool) -> Option<Self> {
        let question = op::Query::query(name.clone(), kind);
        let mut message = Message::query();
        message.metadata.recursion_desired = true;
        message.add_query(question.clone());
        if has_edns {
            let mut edns = Edns::new();
            edns.set_max_payload(EDNS_PAYLOAD_SIZE);
            message.set_edns(edns);
        }
        Some(Self {
            id: message.metadata.id,
            question,
            has_edns,
            bytes: message.to_vec().ok()?,
        })
    }

    /// `None` if the message is no response to this query.
    pub(crate) fn read_response(&self, message: &[u8], is_tcp: bool) -> Option<Response> {
        let mut decoder = BinDecoder::new(message);
        let Header { metadata, counts } = Header::read(&mut decoder).ok()?;
        let question = match counts.queries {
            1 => op::Query::read(&mut decoder).ok(),
            _ => None,
        };
        if metadata.id != self.id
            || metadata.message_type != MessageType::Response
            || question
                .as_ref()
                .is_some_and(|asked| *asked != self.question)
        {
            return None;
        }
        // Some servers send a bare header for these.
        match metadata.response_code {
            ResponseCode::NoError | ResponseCode::NXDomain => {}
            ResponseCode::FormErr | ResponseCode::NotImp => return Some(Response::NotUnderstood),
            _ => return Some(Response::Failure),
        }
        if metadata.truncation && !is_tcp {
            return Some(Response::Truncated);
        }
        question?;
        let mut records = std::iter::from_fn(|| Record::read(&mut decoder)).fuse();
        let answers: Vec<_> = records.by_ref().take(counts.answers.into()).collect();
        if answers.len() < counts.answers.into() {
            return Some(Response::Truncated);
        }
        let rest = records.take(usize::from(counts.authorities) + usize::from(counts.additionals));
        Some(self.interpret(message, &metadata, &answers, rest))
    }

    /// `rest` is read only if there is no address, and only as far as it is well formed.
    fn interpret<'a>(
        &self,
        message: &[u8],
        metadata: &Metadata,
        answers: &[Record],
        rest: impl Iterator<Item = Record<'a>>,
    ) -> Response {
        let name_exists = metadata.response_code == ResponseCode::NoError;
        let (names, mut ttls) = self.follow_aliases(message, answers);
        let mut addresses = Vec::new();
        for record in answers {
            if name_exists
                && record.is(self.question.query_type())
                && names.contains(&record.owner)
                && let Some(address) = record.address()
            {
                addresses.push(address);
                ttls.push(record.ttl);
            }
        }
        if addresses.is_empty() {
            let rest: Vec<_> = rest.collect();
            // Some home routers append their answer to a copy of the whole query.
            let is_garbled = answers.iter().any(|record| record.kind == RecordType::OPT);
            if is_garbled || rest.iter().any(Record::has_extended_error) {
                return Response::NotUnderstood;
            }
            let may_know =
                metadata.recursion_available || metadata.authoritative && names.len() == 1;
            match rest.iter().find_map(Record::negative_ttl) {
                Some(ttl) => ttls.push(ttl),
                None if name_exists && !may_know => return Response::Failure,
                None => ttls.clear(),
            }
        }
        // A TTL with its top bit set means zero (RFC 2181, section 8).
        let seconds = |ttl: u32| if ttl >> 31 == 0 { ttl.into() } else { 0 };
        Response::Answer(Answer {
            addresses,
            name_exists,
            ttl: ttls.into_iter().map(seconds).min().map(Duration::from_secs),
            is_partial: false,
        })
    }

    /// The name that was asked for with all that it is an alias of, and the aliases' TTLs.
    fn follow_aliases(&self, message: &[u8], answers: &[Record]) -> (Vec<Name>, Vec<u32>) {
        let mut names = vec![self.question.name().clone()];
        let mut ttls = Vec::new();
        while ttls.len() < MAX_ALIASES {
            let is_next = |record: &&Record| {
                record.is(RecordType::CNAME) && names.last() == Some(&record.owner)
            };
            let mut aliases = answers.iter().filter(is_next);
            let Some((name, ttl)) =
                aliases.find_map(|alias| Some((alias.name_in(message)?, alias.ttl)))
            else {
                break;
            };
            names.push(name);
            ttls.push(ttl);
        }
        (names, ttls)
    }
}

impl<'a> Record<'a> {
    fn read(decoder: &mut BinDecoder<'a>) -> Option<Self> {
        let owner = Name::read(decoder).ok()?;
        let kind = decoder.read_u16().ok()?.unverified().into();
        let class = decoder.read_u16().ok()?.unverified();
        let ttl = decoder.read_u32().ok()?.unverified();
        let length = decoder.read_u16().ok()?.unverified();
        Some(Self {
            owner,
            kind,
            class,
            ttl,
            offset: decoder.index().try_into().ok()?,
            data: decoder.read_slice(length.into()).ok()?.unverified(),
        })
    }

    fn is(&self, kind: RecordType) -> bool {
        self.kind == kind && self.class == CLASS_INTERNET
    }

    /// The name that is its data, and that may not run on into the next record.
    fn name_in(&self, message: &[u8]) -> Option<Name> {
        let up_to_its_end = message.get(..usize::from(self.offset) + self.data.len())?;
        Name::read(&mut BinDecoder::new(up_to_its_end).clone(self.offset)).ok()
    }

    fn address(&self) -> Option<IpAddr> {
        match self.kind {
            RecordType::A => <[u8; 4]>::try_from(self.data).ok().map(IpAddr::from),
            _ => <[u8; 16]>::try_from(self.data).ok().map(IpAddr::from),
        }
    }

    /// How long an SOA record says that the lack of an address holds (RFC 2308, section 5).
    fn negative_ttl(&self) -> Option<u32> {
        let minimum = u32::from_be_bytes(*self.data.last_chunk()?);
        self.is(RecordType::SOA).then_some(self.ttl.min(minimum))
    }

    /// Whether this is an OPT record with an error of EDNS's own (RFC 6891, section 6.1.3).
    fn has_extended_error(&self) -> bool {
        self.kind == RecordType::OPT && self.ttl >> 24 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUESTION: &[u8] = b"\x03IMG\x04test\0\0\x01\0\x01";
    /// A pointer to the question's name.
    const ASKED: &[u8] = b"\xc0\x0c";
    const CDN: &[u8] = b"\x03cdn\x04test\0";
    const RECURSIVE: u16 = 0x8180;

    fn record(owner: &[u8], kind: u8, ttl: u32, data: &[u8]) -> Vec<u8> {
        let length = [0, data.len() as u8];
        [owner, &[0, kind, 0, 1], &ttl.to_be_bytes(), &length, data].concat()
    }

    fn address(owner: &[u8], last: u8) -> Vec<u8> {
        record(owner, 1, 60, &[192, 0, 2, last])
    }

    /// What is made of a datagram with these flags, counts and sections.
    fn read(flags: u16, counts: [u16; 4], sections: &[&[u8]]) -> Option<Response> {
        let query = Query::new(&"img.test.".parse().unwrap(), RecordType::A, true).unwrap();
        let header = [query.id, flags].into_iter().chain(counts);
        let header: Vec<_> = header.flat_map(u16::to_be_bytes).collect();
        query.read_response(&[header, sections.concat()].concat(), false)
    }

    fn answer(lasts: &[u8], ttl: Option<u64>) -> Option<Response> {
        Some(Response::Answer(Answer {
            addresses: lasts.iter().map(|&last| [192, 0, 2, last].into()).collect(),
            name_exists: true,
            ttl: ttl.map(Duration::from_secs),
            is_partial: false,
        }))
    }

    #[test]
    fn only_the_name_and_its_aliases_give_addresses_in_whatever_order() {
        let records = [
            address(CDN, 1),
            address(b"\x05other\0", 2),
            record(ASKED, 5, 30, CDN),
            record(CDN, 28, 1, &[0; 16]),
            record(CDN, 1, 1, &[0; 5]),
            record(CDN, 5, 45, ASKED),
        ];
        let found = read(RECURSIVE, [1, 6, 0, 0], &[QUESTION, &records.concat()]);
        assert_eq!(found, answer(&[1], Some(30)));
        let stranger = read(RECURSIVE, [1, 1, 0, 0], &[QUESTION, &address(CDN, 1)]);
        assert_eq!(stranger, answer(&[], None));
    }

    #[test]
    fn a_name_that_points_into_the_header_owns_no_address() {
        for offset in 0..12 {
            let found = read(
                RECURSIVE,
                [1, 1, 0, 0],
                &[QUESTION, &address(&[0xc0, offset], 1)],
            );
            assert!([answer(&[], None), Some(Response::Truncated)].contains(&found));
        }
    }

    #[test]
    fn an_alias_without_data_does_not_borrow_the_next_records_name() {
        let alias = record(ASKED, 5, 60, b"");
        let next = address(CDN, 1);
        let found = read(RECURSIVE, [1, 2, 0, 0], &[QUESTION, &alias, &next]);
        assert_eq!(found, answer(&[], None));
    }

    #[test]
    fn what_is_broken_after_the_answers_spoils_none() {
        let good = address(ASKED, 1);
        let bad_text = record(ASKED, 16, 1, b"\x09x");
        for rest in [&b""[..], b"\xc0\xff", b"\0\0\x29\x04", &bad_text] {
            let found = read(RECURSIVE, [1, 2, 0, 3], &[QUESTION, &bad_text, &good, rest]);
            assert_eq!(found, answer(&[1], Some(60)));
            let empty = read(RECURSIVE, [1, 0, 0, 3], &[QUESTION, rest]);
            assert_eq!(empty, answer(&[], None));
        }
        let cut = read(RECURSIVE, [1, 2, 0, 0], &[QUESTION, &good, &good[..9]]);
        assert_eq!(cut, Some(Response::Truncated));
    }

    #[test]
    fn a_bare_header_can_refuse_but_not_answer() {
        for questions in [0, 1] {
            let bare = |flags| read(flags, [questions, 0, 0, 0], &[]);
            assert_eq!(bare(0x8005), Some(Response::Failure));
            assert_eq!(bare(0x8182), Some(Response::Failure));
            assert_eq!(bare(0x8001), Some(Response::NotUnderstood));
            assert_eq!(bare(0x8380), Some(Response::Truncated));
            assert_eq!([bare(RECURSIVE), bare(0x8183), bare(5)], [None, None, None]);
        }
        assert_eq!(read(0x8005, [1, 0, 0, 0], &[CDN, b"\0\x01\0\x01"]), None);
    }

    #[test]
    fn no_address_from_a_server_that_does_no_recursion_is_a_failure() {
        let referral = [record(b"\0", 2, 60, CDN), address(CDN, 53)].concat();
        let alias = record(ASKED, 5, 60, CDN);
        let soa = record(b"\0", 6, 60, &[&[0; 21][..], &[3]].concat());
        for (flags, counts, records, wanted) in [
            (0x8100, [1, 0, 1, 1], &referral, Some(Response::Failure)),
            (0x8500, [1, 1, 0, 0], &alias, Some(Response::Failure)),
            (0x8500, [1, 0, 0, 0], &Vec::new(), answer(&[], None)),
            (0x8100, [1, 0, 1, 0], &soa, answer(&[], Some(3))),
        ] {
            assert_eq!(read(flags, counts, &[QUESTION, records]), wanted);
        }
    }

    #[test]
    fn a_server_that_trips_over_edns_has_not_understood() {
        let echoed = record(b"\0", 41, 0, b"");
        let bad_version = record(b"\0", 41, 1 << 24, b"");
        for (counts, records) in [
            ([1, 1, 0, 1], [echoed, address(ASKED, 1)].concat()),
            ([1, 0, 0, 1], bad_version),
        ] {
            let found = read(RECURSIVE, counts, &[QUESTION, &records]);
            assert_eq!(found, Some(Response::NotUnderstood));
        }
    }
}
