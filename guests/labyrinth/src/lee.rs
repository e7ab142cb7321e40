//! Lee's algorithm on a private copy of the grid: a wave spreads from one end of a path until it
//! meets the other, and its trail is followed back.

use crate::grid::{FREE, Point, Size, TAKEN};

/// A cell that the wave has reached holds this plus the index of the step that led there.
const REACHED: u8 = 8;

/// The cells, within a border of taken ones that spares the wave any check of bounds.
pub struct Board {
    cells: Vec<u8>,
    row: u32,
    layer: u32,
}

impl Board {
    pub fn new(size: Size) -> Self {
        let [row, rows, layers] = size.sides().map(|side| side + 2);
        Self { cells: vec![TAKEN; (row * rows * layers) as usize], row, layer: row * rows }
    }

    /// Sets a run of cells along x.
    pub fn fill(&mut self, start: Point, cells: &[u8]) {
        let start = self.index(start) as usize;
        self.cells[start..][..cells.len()].copy_from_slice(cells);
    }

    /// A shortest path over free cells, if there is one. The board must then be filled anew.
    pub fn route(&mut self, [from, to]: [Point; 2]) -> Option<Vec<Point>> {
        let (source, target) = (self.index(from), self.index(to));
        if [source, target].iter().any(|&end| self.cells[end as usize] == TAKEN) {
            return None;
        }
        let (row, layer) = (self.row as i32, self.layer as i32);
        let steps = [1, -1, row, -row, layer, -layer];
        let cells = &mut self.cells[..];
        // The wave starts at the target, so that its trail leads there from the source.
        cells[source as usize] = FREE;
        cells[target as usize] = TAKEN;
        let (mut front, mut next) = (vec![target], Vec::new());
        while cells[source as usize] == FREE {
            for &cell in &front {
                for (mark, step) in (REACHED..).zip(steps) {
                    let neighbour = cell.wrapping_add_signed(step);
                    if cells[neighbour as usize] == FREE {
                        cells[neighbour as usize] = mark;
                        next.push(neighbour);
                    }
                }
            }
            if next.is_empty() {
                return None;
            }
            std::mem::swap(&mut front, &mut next);
            next.clear();
        }
        let back = |&cell: &u32| {
            let step = self.cells[cell as usize].checked_sub(REACHED)?;
            Some(cell.wrapping_add_signed(-steps[usize::from(step)]))
        };
        Some(std::iter::successors(Some(source), back).map(|cell| self.point(cell)).collect())
    }

    fn index(&self, [x, y, z]: Point) -> u32 {
        (z + 1) * self.layer + (y + 1) * self.row + x + 1
    }

    fn point(&self, index: u32) -> Point {
        [index % self.row - 1, index % self.layer / self.row - 1, index / self.layer - 1]
    }
}
