//! Lloyd's k-means over plain memory, and STAMP's file of points.

mod file;

pub use file::{Cloud, Table, parse};

/// The most coordinates of a point.
pub const MAX_DIMENSIONS: usize = 1024;

/// Points whose distances are computed together. Loops of this fixed length become SIMD.
const LANES: usize = 16;

/// Points in groups of [`LANES`]: a group's first coordinates, then its second ones, and so on.
pub struct Points {
    dimensions: usize,
    count: usize,
    lanes: Vec<[f64; LANES]>,
}

/// What some points add to the cluster whose centre is nearest to them.
#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    pub size: u64,
    /// The sum of their squared distances from the centre.
    pub inertia: f64,
    /// The sums of their coordinates.
    pub sums: Vec<f64>,
}

impl Points {
    /// Takes the coordinates of whole points, one point after another.
    pub fn new(dimensions: usize, coordinates: impl IntoIterator<Item = f64>) -> Self {
        let mut points = Self { dimensions, count: 0, lanes: Vec::new() };
        for (axis, coordinate) in (0..dimensions).cycle().zip(coordinates) {
            let (group, lane) = (points.count / LANES, points.count % LANES);
            if lane == 0 {
                points.lanes.push([0.0; LANES]);
            }
            points.lanes[group * dimensions + axis][lane] = coordinate;
            points.count += usize::from(axis + 1 == dimensions);
        }
        points
    }

    /// Gives each point to the nearest of `centres`, or to the first of several as near.
    pub fn assign(&self, centres: &[f64]) -> Vec<Cluster> {
        // In wasm every turn of a loop looks for the end of its time slice, so the loops over a few
        // axes are worth unrolling.
        match self.dimensions {
            2 => self.assign_in(2, centres),
            3 => self.assign_in(3, centres),
            4 => self.assign_in(4, centres),
            more => self.assign_in(more, centres),
        }
    }

    #[inline(always)]
    fn assign_in(&self, dimensions: usize, centres: &[f64]) -> Vec<Cluster> {
        // For each centre: the size, the inertia, and then the sums.
        let width = dimensions + 2;
        let mut totals = vec![0.0; centres.len() / dimensions * width];
        for (index, group) in self.lanes.chunks_exact(dimensions).enumerate() {
            let (nearest, distances) = nearest(group, centres);
            for lane in 0..LANES {
                if index * LANES + lane == self.count {
                    break;
                }
                let total = &mut totals[nearest[lane] as usize * width..][..width];
                total[0] += 1.0;
                total[1] += distances[lane];
                total[2..].iter_mut().zip(group).for_each(|(sum, axis)| *sum += axis[lane]);
            }
        }
        let cluster = |total: &[f64]| Cluster {
            size: total[0] as u64,
            inertia: total[1],
            sums: total[2..].to_vec(),
        };
        totals.chunks_exact(width).map(cluster).collect()
    }
}

/// For each point of a group, the nearest centre and the square of its distance.
#[inline(always)]
fn nearest(group: &[[f64; LANES]], centres: &[f64]) -> ([u64; LANES], [f64; LANES]) {
    let (mut nearest, mut least) = ([0; LANES], [f64::INFINITY; LANES]);
    for (index, centre) in (0..).zip(centres.chunks_exact(group.len())) {
        let mut distances = [0.0; LANES];
        for (axis, coordinate) in group.iter().zip(centre) {
            for lane in 0..LANES {
                let step = axis[lane] - coordinate;
                distances[lane] += step * step;
            }
        }
        for lane in 0..LANES {
            let is_nearer = distances[lane] < least[lane];
            nearest[lane] = if is_nearer { index } else { nearest[lane] };
            least[lane] = if is_nearer { distances[lane] } else { least[lane] };
        }
    }
    (nearest, least)
}

/// The means of the clusters. One with no points keeps its centre.
///
/// Once no point moves, the same sums are made in the same order, so this gives `centres` again.
pub fn recentre(centres: &[f64], clusters: &[Cluster]) -> Vec<f64> {
    let mut next = centres.to_vec();
    for (centre, cluster) in next.chunks_exact_mut(centres.len() / clusters.len()).zip(clusters) {
        for (coordinate, sum) in centre.iter_mut().zip(&cluster.sums).filter(|_| cluster.size > 0) {
            *coordinate = sum / cluster.size as f64;
        }
    }
    next
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_of_lanes_give_what_a_point_at_a_time_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (dimensions, count, k) = (rng.usize(1..6), rng.usize(0..30), rng.usize(1..5));
            let mut random = |count| -> Vec<f64> {
                (0..count * dimensions).map(|_| rng.i8(-4..4).into()).collect()
            };
            let (rows, centres) = (random(count), random(k));
            let empty = Cluster { size: 0, inertia: 0.0, sums: vec![0.0; dimensions] };
            let mut expected = vec![empty; k];
            for row in rows.chunks(dimensions) {
                let distance = |centre: &[f64]| -> f64 {
                    row.iter().zip(centre).map(|(a, b)| (a - b).powi(2)).sum()
                };
                let distances = centres.chunks(dimensions).map(distance).enumerate();
                let (at, least) = distances.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
                expected[at].size += 1;
                expected[at].inertia += least;
                expected[at].sums.iter_mut().zip(row).for_each(|(sum, it)| *sum += it);
            }
            assert_eq!(Points::new(dimensions, rows).assign(&centres), expected);
        }
    }

    #[test]
    fn a_centre_with_no_points_stays_where_it_is() {
        let centres = [0.0, 100.0];
        let clusters = Points::new(1, [1.0, 2.0]).assign(&centres);
        assert_eq!(recentre(&centres, &clusters), [1.5, 100.0]);
    }
}
