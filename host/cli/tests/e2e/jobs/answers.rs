//! Plain computations that share no code with the guests, to check their answers by.

use atoll_client::Space;
use serde_json::{Value, json};
use std::collections::HashSet;

pub async fn text(space: &Space, key: &str) -> String {
    String::from_utf8(space.get(key).await.unwrap().unwrap().value.into()).unwrap()
}

/// The numbers of each line, without its first word.
fn rows<T: std::str::FromStr<Err: std::fmt::Debug>>(file: &str) -> Vec<Vec<T>> {
    let row = |line: &str| line.split(' ').skip(1).map(|word| word.parse().unwrap()).collect();
    file.lines().map(row).collect()
}

/// Lloyd's algorithm from the first `k` points, until no point moves.
pub fn check_kmeans(file: &str, k: usize, answer: &Value) {
    let points = rows::<f64>(file);
    let (mut centres, mut homes) = (points[..k].to_vec(), Vec::new());
    loop {
        let nearest = |point: &Vec<f64>| {
            let distance = |centre: &Vec<f64>| -> f64 {
                point.iter().zip(centre).map(|(a, b)| (a - b) * (a - b)).sum()
            };
            centres.iter().map(distance).enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
        };
        let (next, distances): (Vec<_>, Vec<_>) = points.iter().map(nearest).unzip();
        let members =
            |home| points.iter().zip(&next).filter(move |it| *it.1 == home).map(|it| it.0);
        let sizes: Vec<_> = (0..k).map(|home| members(home).count()).collect();
        if next == homes {
            let inertia: f64 = distances.iter().sum();
            assert_eq!(answer["sizes"], json!(sizes));
            assert!((answer["inertia"].as_f64().unwrap() / inertia - 1.0).abs() < 1e-9, "{answer}");
            return;
        }
        for (home, centre) in centres.iter_mut().enumerate().filter(|(home, _)| sizes[*home] > 0) {
            for (axis, mean) in centre.iter_mut().enumerate() {
                *mean = members(home).map(|point| point[axis]).sum::<f64>() / sizes[home] as f64;
            }
        }
        homes = next;
    }
}

/// Checks that each path joins its ends in unit steps within the grid, that no cell is in two, and
/// that no way is left for any that has not been routed. Gives how many have been.
pub fn check_paths(file: &str, answer: &Value) -> usize {
    let rows = rows::<i64>(file);
    let (size, wanted) = rows.split_first().unwrap();
    let paths: Vec<Option<Vec<[i64; 3]>>> =
        serde_json::from_value(answer["paths"].clone()).unwrap();
    assert_eq!(paths.len(), wanted.len());
    let is_inside = |cell: &[i64; 3]| (0..3).all(|axis| (0..size[axis]).contains(&cell[axis]));
    let neighbours = |[x, y, z]: [i64; 3]| {
        [-1, 1].into_iter().flat_map(move |by| [[x + by, y, z], [x, y + by, z], [x, y, z + by]])
    };
    let mut taken = HashSet::new();
    for (path, ends) in paths.iter().zip(wanted) {
        let Some(path) = path else { continue };
        assert_eq!([path[0], path[path.len() - 1]].as_flattened(), ends);
        assert!(path.windows(2).all(|step| neighbours(step[0]).any(|next| next == step[1])));
        assert!(path.iter().all(|cell| is_inside(cell) && taken.insert(*cell)), "{path:?}");
    }
    taken.extend(wanted.iter().flat_map(|ends| ends.as_chunks::<3>().0));
    for (_, ends) in paths.iter().zip(wanted).filter(|(path, _)| path.is_none()) {
        let &[from, to] = ends.as_chunks().0 else { panic!("{ends:?}") };
        let (mut closed, mut front) = (taken.clone(), vec![from]);
        while let Some(cell) = front.pop() {
            assert!(neighbours(cell).all(|next| next != to), "{ends:?} can be routed");
            front.extend(neighbours(cell).filter(|next| is_inside(next) && closed.insert(*next)));
        }
    }
    paths.iter().flatten().count()
}
