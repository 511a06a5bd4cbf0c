//! Drives the `memcache` crate against the server at the URL given.

use std::collections::HashMap;

use memcache::{Client, MemcacheError};

fn main() -> Result<(), MemcacheError> {
    let url = std::env::args().nth(1).expect("the server's URL");
    let client = Client::connect(url.as_str())?;
    let get = |key| client.get::<String>(key);

    assert!(client.version()?[0].1.starts_with("1.6."));
    client.set("greeting", "hello", 0)?;
    client.append("greeting", "!")?;
    client.prepend("greeting", "> ")?;
    assert_eq!(get("greeting")?.as_deref(), Some("> hello!"));
    client.replace("greeting", "bye", 0)?;

    client.set("count", 40, 0)?;
    assert_eq!(client.increment("count", 5)?, 45);
    assert_eq!(client.decrement("count", 100)?, 0);

    // Over UDP the crate takes the first reply of a multi-get for the whole of it.
    if !url.contains("+udp") {
        let found: HashMap<String, String> = client.gets(&["greeting", "absent", "count"])?;
        assert_eq!((found.len(), &*found["greeting"]), (2, "bye"));
    }

    assert!(client.touch("greeting", 100)?);
    assert!(client.delete("greeting")?);
    assert!(!client.delete("greeting")?);
    client.flush()?;
    assert_eq!(get("count")?, None);

    println!("ok");
    Ok(())
}
