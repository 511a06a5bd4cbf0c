//! A server file gives one distinct member a line or an error, and where a key goes does not
//! depend on the order of its lines.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;

use mica_base::text_file::TextFile;
use mica_native::pool::{Listing, Placement, Placer, Scheme, Source, SourceError};

pub fn check(input: &[u8]) {
    let Ok(file) = TextFile::decode(Path::new("servers"), input) else {
        return;
    };
    // `None` for a line that is not an entry.
    let mut addresses = Vec::new();
    for line in file.lines() {
        let text = line.text.split('#').next().unwrap();
        let address = text.split(',').next().unwrap().trim().parse::<SocketAddr>();
        match (text.parse::<Listing>(), address) {
            (Ok(_), Ok(address)) => addresses.push(Some(address)),
            // Resolving a host's name would send a query.
            (Ok(_), Err(_)) => return,
            (Err(_), _) => addresses.push(None),
        }
    }

    let placements = [
        Placement::Ketama,
        Placement::Twemproxy,
        Placement::Rendezvous,
        Placement::Modula,
    ];
    let placement = placements[input.len() % placements.len()];
    let resolved = mica_fuzz::with_file(input, |path| {
        let source = Source {
            file: Some(path.into()),
            placement,
            ..Source::default()
        };
        source.resolve()
    });
    let mut members = match resolved {
        Ok(members) => members,
        Err(error) => {
            assert!(!matches!(error, SourceError::Lookup { .. }));
            let message = error.to_string();
            let repeats = message.contains("listed twice") || message.contains("two servers");
            assert!(repeats || addresses.is_empty() || addresses.contains(&None));
            assert!(!message.contains(['\r', '\n']));
            return;
        }
    };

    assert!(members.iter().map(|one| Some(one.address)).eq(addresses));
    let names: HashSet<_> = members.iter().map(|one| &one.name).collect();
    let places: HashSet<_> = members.iter().map(|one| one.address).collect();
    assert_eq!([names.len(), places.len()], [members.len(); 2]);
    assert!(members.iter().all(|one| one.weight > 0));

    let scheme = Scheme {
        placement,
        ..Scheme::default()
    };
    let forward = Placer::new(scheme, &members);
    members.reverse();
    let backward = Placer::new(scheme, &members);
    for key in input.chunks(40).take(4) {
        assert_eq!(
            forward.node_of(key) + backward.node_of(key) + 1,
            members.len()
        );
    }
}
