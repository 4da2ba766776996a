//! A list that is its own `except:` refuses nothing.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // A list that is its own `except:` file refuses nothing.
    assert!(!camod_fuzz::rules(
        input,
        &["domains:blocklist:", "except:domains:"]
    ));
});
