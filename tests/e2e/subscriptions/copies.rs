//! `--list-dir`.

use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

use super::*;

fn flags(scratch: &Scratch, list: &Publisher) -> [String; 3] {
    let url = list
        .server
        .url("/list?token=secret")
        .replace("//", "//me:secret@");
    let folder = format!("--list-dir={}", scratch.path("lists"));
    [
        folder,
        format!("--filter-ruleset={url}"),
        "--metrics".into(),
    ]
}

fn the_copy(scratch: &Scratch) -> PathBuf {
    let files = fs::read_dir(scratch.path("lists")).unwrap();
    let [only] = files
        .map(|file| file.unwrap().path())
        .collect::<Vec<_>>()
        .try_into()
        .unwrap();
    only
}

#[test]
fn a_list_outlasts_its_host_and_is_refreshed_after_the_start() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let list = Publisher::new(None, list_of("/a", &["ETag: \"1\""]));
    let flags = flags(&scratch, &list);
    let flags = flags.each_ref().map(String::as_str);
    let _replica = Camod::start(&flags);
    assert!(!the_copy(&scratch).to_string_lossy().contains("secret"));

    list.publish(raw_response(503, &[], b""));
    let camod = Camod::start(&flags);
    assert_eq!(statuses(&camod, &origin), [404, 200]);
    camod.assert_metrics(&[STALE]);
    assert_eq!(
        list.server.last_request().header("if-none-match"),
        Some("\"1\"")
    );
    for words in [[&flags[..], &["check"]], [&["check"], &flags[..2]]] {
        let checked = clean_command(CAMOD)
            .args(words.concat())
            .arg("http://a.test/a")
            .output();
        assert_eq!(checked.unwrap().stdout, b"http://a.test/a null\n");
    }

    list.publish(list_of("/b", &[]));
    let camod = Camod::start(&flags);
    eventually("the new list", || statuses(&camod, &origin) == [200, 404]);
    camod.assert_metrics(&[FRESH]);

    // The publisher's thread now waits for this lock, so the start can have no download.
    let _silence = list.response.lock().unwrap();
    let camod = Camod::start(&flags);
    assert_eq!(statuses(&camod, &origin), [200, 404]);
    assert!(!camod.log().contains("secret"), "{}", camod.log());
}

#[test]
fn a_damaged_copy_is_no_shorter_list_and_a_bad_download_is_no_copy() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let list = Publisher::new(None, long_list_of("/a", 100));
    let flags = flags(&scratch, &list);
    let flags = flags.each_ref().map(String::as_str);
    drop(Camod::start(&flags));
    let path = the_copy(&scratch);
    let whole = fs::read(the_copy(&scratch)).unwrap();
    fs::write(&path, &whole[..whole.len() - 30]).unwrap();
    list.publish(raw_response(200, &[], b"<html>"));
    let complaint = Camod::refusal_to_start(&flags, &[]);
    assert!(
        complaint.contains("damaged") && complaint.contains("web page"),
        "{complaint}"
    );

    list.publish(long_list_of("/a", 100));
    drop(Camod::start(&flags));
    list.publish(list_of("/b", &[]));
    let manager = scratch.path("manager");
    for _restart in 0..2 {
        let camod = Camod::start_with(&flags, &[("NOTIFY_SOCKET", &manager)]);
        camod.logged_after(&format!(
            "to accept it, delete {} and restart",
            path.display()
        ));
        assert_eq!(statuses(&camod, &origin), [404, 200]);
    }
    fs::remove_file(path).unwrap();
    assert_eq!(statuses(&Camod::start(&flags), &origin), [200, 404]);
}

#[test]
fn a_refresh_mends_a_copy_that_was_damaged_or_lost_meanwhile() {
    let scratch = Scratch::new();
    let list = Publisher::new(None, list_of("/a", &[]));
    let camod = Camod::start(&flags(&scratch, &list).each_ref().map(String::as_str));
    let path = the_copy(&scratch);
    let length = || fs::metadata(&path).map(|file| file.len()).ok();
    let whole = length();
    fs::write(&path, "camod list copy 1").unwrap();
    camod.signal("HUP");
    eventually("a whole copy", || length() == whole);
    fs::remove_dir_all(scratch.path("lists")).unwrap();
    camod.signal("HUP");
    eventually("a new folder", || length() == whole);
}

#[test]
fn a_copy_that_cannot_be_saved_shows_in_a_metric() {
    let scratch = Scratch::new();
    let list = Publisher::new(None, list_of("/a", &[]));
    let camod = Camod::start(&flags(&scratch, &list).each_ref().map(String::as_str));
    fs::remove_dir_all(scratch.path("lists")).unwrap();
    let in_the_way = scratch.write("lists", "");
    camod.reload("cannot keep a copy");
    camod.assert_metrics(&["camo_list_copies_unsaved 1", FRESH]);
    fs::remove_file(in_the_way).unwrap();
    camod.signal("HUP");
    camod.assert_metrics(&["camo_list_copies_unsaved 0"]);
}

#[test]
fn validate_needs_a_host_or_a_copy_as_the_start_does_and_saves_none() {
    let scratch = Scratch::new();
    let list = Publisher::new(None, list_of("/a", &[]));
    let flags = flags(&scratch, &list);
    let flags = flags.each_ref().map(String::as_str);
    let validate = || Camod::spawn(&[&["validate"], &flags[..]].concat(), &[]).exit_code();
    assert_eq!(validate(), Some(0));
    assert!(fs::metadata(scratch.path("lists")).is_err());
    list.publish(raw_response(503, &[], b""));
    assert_eq!(validate(), Some(1));
    list.publish(list_of("/a", &[]));
    let _saving = Camod::start(&flags);
    list.publish(raw_response(503, &[], b""));
    assert_eq!(validate(), Some(0));
}

#[test]
fn a_folder_that_cannot_be_written_stops_the_start() {
    let scratch = Scratch::new();
    for folder in [&scratch.write("file", ""), "/proc/self"] {
        let complaint = Camod::refusal_to_start(&["--list-dir", folder], &[]);
        assert!(
            complaint.contains(&format!("cannot write to --list-dir {folder}: ")),
            "{complaint}"
        );
    }
}

#[test]
fn a_first_download_that_may_be_cut_is_used_only_if_a_second_agrees() {
    let scratch = Scratch::new();
    let cut = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\n\r\na.test\nb.te";
    let list = Publisher::new(None, cut.into());
    Camod::start(&flags(&scratch, &list).each_ref().map(String::as_str));
    assert_eq!(list.server.requests().len(), 2);
    assert_eq!(list.server.last_request().header("if-none-match"), None);
    assert_eq!(fs::read_dir(scratch.path("lists")).unwrap().count(), 1);

    let endings = Mutex::new(["", "s"].into_iter());
    let unsteady = Origin::new(move |_, out| {
        write!(out, "{cut}{}", endings.lock().unwrap().next().unwrap())?;
        hang_up()
    });
    let complaint = Camod::refusal_to_start(&["--filter-ruleset", &unsteady.url("/")], &[]);
    assert!(complaint.contains("in the middle of a line"), "{complaint}");
}

/// The files of the folder that hold a pause.
fn pauses(scratch: &Scratch) -> Vec<PathBuf> {
    let files = fs::read_dir(scratch.path("lists")).unwrap();
    files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|ending| ending == "pause"))
        .collect()
}

/// The whole minutes, rounded up, for which a message says that a host is left alone.
fn minutes_of_pause(message: &str) -> u64 {
    let (_, rest) = message.split_once("left alone for ").expect(message);
    let seconds: u64 = rest.split(' ').next().unwrap().parse().unwrap();
    seconds.div_ceil(60)
}

#[test]
fn the_starts_of_a_service_ask_a_failing_list_once_a_minute_and_a_good_one_once() {
    fails_once_a_minute(raw_response(500, &[], b""), "answered 500");
    fails_once_a_minute(raw_response(200, &[], b"<html>"), "web page");
}

fn fails_once_a_minute(response: Vec<u8>, cause: &str) {
    let scratch = Scratch::new();
    let good = Publisher::new(None, list_of("/b", &[]));
    let list = Publisher::new(None, response);
    let flags = flags(&scratch, &list);
    let good_url = good.server.url("/list");
    let flags = [&flags[0], &flags[1], "--filter-ruleset", &good_url];
    let manager = scratch.path("manager");
    let as_service = [("NOTIFY_SOCKET", manager.as_str())];
    Camod::refusal_to_start(&flags, &as_service);
    list.publish(list_of("/a", &[]));
    let complaint = Camod::refusal_to_start(&flags, &as_service);
    assert!(complaint.contains(cause), "{complaint}");
    assert_eq!(minutes_of_pause(&complaint), 1);
    assert_eq!(list.server.requests().len(), 1);
    assert_eq!(good.server.requests().len(), 1);

    let [pause] = pauses(&scratch).try_into().unwrap();
    assert!(!fs::read_to_string(&pause).unwrap().contains("secret"));
    let file = fs::File::options().write(true).open(pause).unwrap();
    file.set_modified(SystemTime::now()).unwrap();
    let camod = Camod::start_with(&flags, &as_service);
    assert_eq!(statuses(&camod, &Origin::with_png()), [404, 404]);
    assert_eq!(pauses(&scratch).len(), 0);
}

#[test]
fn a_lists_retry_after_holds_for_a_day_at_most_through_reloads_and_restarts() {
    for (status, header, minutes) in [
        (429, "Retry-After: 3600", 60),
        (403, "Retry-After: Fri, 01 Jan 2100 00:00:00 GMT", 24 * 60),
    ] {
        let scratch = Scratch::new();
        let list = Publisher::new(None, list_of("/a", &[]));
        let flags = flags(&scratch, &list);
        let flags = flags.each_ref().map(String::as_str);
        let camod = Camod::start(&flags);
        list.publish(raw_response(status, &[header], b""));
        camod.reload("the server answered");
        camod.reload("left alone");
        assert_eq!(minutes_of_pause(&camod.log()), minutes);

        list.publish(list_of("/b", &[]));
        let camod = Camod::start(&flags);
        camod.assert_metrics(&[STALE]);
        let origin = Origin::with_png();
        assert_eq!(statuses(&camod, &origin), [404, 200]);
        assert_eq!(list.server.requests().len(), 2);

        let [pause] = pauses(&scratch).try_into().unwrap();
        camod.logged_after(&format!("to ask now, delete {}", pause.display()));
        fs::remove_file(pause).unwrap();
        let camod = Camod::start(&flags);
        eventually("the new list", || statuses(&camod, &origin) == [200, 404]);
    }
}
