//! The README and the pages under docs/.

use std::fs;
use std::path::{Path, PathBuf};

fn pages() -> Vec<PathBuf> {
    fs::read_dir("../docs").unwrap().map(|file| file.unwrap().path()).collect()
}

/// As GitHub makes them.
fn anchors(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let headings = text.lines().filter_map(|line| line.strip_prefix("##")?.split_once(' '));
    let anchor = |heading: &str| {
        let words = heading.replace(|it: char| !it.is_alphanumeric() && !" -_".contains(it), "");
        words.replace(' ', "-").to_lowercase()
    };
    headings.map(|(_, heading)| anchor(heading)).collect()
}

#[test]
fn every_link_leads_somewhere() {
    let (mut links, mut broken) = (0, Vec::new());
    for page in pages().into_iter().chain(["../README.md".into()]) {
        for rest in fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let link = rest.split(')').next().unwrap();
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            links += 1;
            if !target.exists() || !(anchor.is_empty() || anchors(&target).contains(&anchor.into()))
            {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(links > 0 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_page_is_in_the_readme_and_has_its_examples_compiled() {
    let compiled = Vec::from_iter(include_str!("../src/docs.rs").split([' ', '(', ')']));
    for page in pages() {
        let name = page.file_stem().unwrap().to_str().unwrap();
        assert!(include_str!("../../README.md").contains(&format!("(docs/{name}.md)")), "{name}");
        assert!(compiled.contains(&name), "{name}");
    }
}
