/* The nodes of the hybrid dofmap. nodes: (cells, size); is_nodal: (cells,) */

/* Set the marks of the nodes of nodal cells to one. */
void mark_used_nodes(whole cells, whole size, const int32_t *nodes, const int32_t *is_nodal, int32_t *marks) {
  for (whole cell = 0; cell < cells; cell++, nodes += size)
    for (whole k = 0; k < size && is_nodal[cell]; k++)
      marks[nodes[k]] = 1;
}

/* Replace marks by consecutive numbers from `first`, and zeros by -1. */
void number_marks(whole count, whole first, int32_t *marks) {
  for (whole k = 0; k < count; k++)
    marks[k] = marks[k] ? first++ : -1;
}

/* The numbers of the nodes of nodal cells, and -1 in the other cells. out: (cells, size) */
void renumber_nodes(whole cells, whole size, const int32_t *nodes, const int32_t *is_nodal, const int32_t *numbers,
                    int32_t *out) {
  for (whole cell = 0; cell < cells; cell++)
    for (whole k = cell * size; k < (cell + 1) * size; k++)
      out[k] = is_nodal[cell] ? numbers[nodes[k]] : -1;
}
