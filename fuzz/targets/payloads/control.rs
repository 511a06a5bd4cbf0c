//! A dump's page, statistics and hot keys read the same once they have been written back, and a
//! page loses no entry that is whole.

use mica_protocol::control::{Cursor, DumpPage, put_stat, stats};
use mica_protocol::hot_keys::{HotKeys, Measure};

const ENTRY_HEADER_BYTES: usize = 26;

pub fn check_dump(input: &[u8]) {
    let Some(page) = DumpPage::parse(input) else {
        return assert!(input.len() <= Cursor::BYTES);
    };
    if let Some(cursor) = page.next {
        assert_eq!(cursor.to_bytes(), input[1..=Cursor::BYTES]);
        assert_eq!(Cursor::from_bytes(cursor.to_bytes()), cursor);
    }
    let (mut entries, mut payload) = (Vec::new(), Vec::new());
    (page.items()).for_each(|(key, item)| DumpPage::put_entry(&mut entries, key, &item));
    let rest = &page.entries[entries.len()..];
    let key_bytes = rest.get(ENTRY_HEADER_BYTES - 1).copied().unwrap_or(0);
    assert!(rest.len() < ENTRY_HEADER_BYTES + usize::from(key_bytes));

    let entries = &entries;
    DumpPage { entries, ..page }.encode(&mut payload);
    let again = DumpPage::parse(&payload).unwrap();
    assert!(again.next == page.next && again.items().eq(page.items()));
}

pub fn check_statistics(input: &[u8]) {
    assert!(stats(input).all(|(name, value)| !name.contains([' ', '\n']) && !value.contains('\n')));
    // No value that is written holds a line's end.
    let lines = || stats(input).filter(|(_, value)| !value.contains('\r'));
    let mut payload = Vec::new();
    lines().for_each(|(name, value)| put_stat(&mut payload, name, value));
    assert!(stats(&payload).eq(lines()));

    let mut both = Vec::new();
    let ranked = Measure::ALL.map(|measure| HotKeys::read(measure, lines()));
    ranked.iter().for_each(|hot| hot.put(usize::MAX, &mut both));
    for (measure, hot) in Measure::ALL.into_iter().zip(ranked) {
        assert!(hot.keys.is_sorted_by(|one, next| one.1 >= next.1));
        assert_eq!(HotKeys::read(measure, stats(&both)).keys, hot.keys);
    }
}
