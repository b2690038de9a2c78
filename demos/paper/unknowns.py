"""How many unknowns the three methods have, and where."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import sdg_dolfinx as sdg
from sdg_dolfinx import examples


def count(tags, tag, msh):
    """Owned entities with a tag, summed over ranks."""
    return msh.comm.allreduce(int(np.sum(tags.find(tag) < msh.topology.index_map(tags.dim).size_local)))


def counts(report):
    """The table and the plots of unknowns, counted from the dofmaps."""
    example = examples.circle()
    for n in (5, 10, 20) if report.quick else (5, 10, 20, 40, 80, 160, 320, 640):
        msh = example.mesh(n)
        cut = sdg.CutMesh(msh, example.interface)
        for m in (1, 2, 3, 4):
            spaces = [sdg.functionspace(cut, m, example.beta, method) for method in ("dg", "sdg")]
            dg, selective, cg = (V.dofmap.index_map.size_global for V in (*spaces, fem.functionspace(msh, ("Q", m))))
            report.add(
                N=n,
                m=m,
                interface_cells=count(cut.cell_tags, cut.INTERFACE, msh),
                cut_edges=count(cut.facet_tags, cut.CUT_FACET, msh),
                DG=dg,
                SDG=selective,
                CG=cg,
                DG_over_SDG=dg / selective,
                CG_over_SDG=cg / selective,
            )
    rows = [row | {"method": name, "unknowns": row[name]} for row in report.rows for name in ("DG", "SDG", "CG")]
    rows = [row | {"relative_to_SDG": row["unknowns"] / row["SDG"]} for row in rows if row["m"] <= 2]
    report.plot("N", ["unknowns", "relative_to_SDG"], "{method}", "m = {m}", rows=rows)


def layout(report):
    """The unknowns and the penalised edges of DG, SDG and PPIFE at degree 1."""
    example = examples.circle()
    msh = example.mesh(10, MPI.COMM_SELF)
    cut = sdg.CutMesh(msh, example.interface)
    tags, topology = cut.facet_tags, msh.topology
    facets = np.arange(topology.index_map(1).size_local, dtype=np.int32)
    edges = msh.geometry.x[mesh.entities_to_geometry(msh, 1, facets), :2]
    corners = msh.geometry.x[mesh.entities_to_geometry(msh, 2, cut.cell_tags.indices), :2]
    is_cut = cut.cell_tags.values == cut.INTERFACE
    penalised = {
        "dg": np.setdiff1d(facets, mesh.exterior_facet_indices(topology)),
        "sdg": np.concatenate([tags.find(cut.CUT_FACET), tags.find(cut.UNCUT_FACET)]),
        "ppife": tags.find(cut.CUT_FACET),
    }
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    for ax, (method, chosen) in zip(figure.subplots(1, 3), penalised.items()):
        dofmap = sdg.functionspace(cut, 1, example.beta, method).dofmap
        report.add(method=method, unknowns=dofmap.index_map.size_global, penalised_edges=len(chosen))
        # An unknown that belongs to one cell alone is drawn a little inside it.
        own = np.full(len(corners), method == "dg") | (is_cut & (method == "sdg"))
        x = corners + 0.4 * own[:, None, None] * (corners.mean(axis=1, keepdims=True) - corners)
        ax.add_collection(LineCollection(edges, colors="0.75", linewidths=0.7))
        ax.add_collection(LineCollection(edges[chosen], colors="crimson", linewidths=1.5, label="penalised edge"))
        ax.add_patch(Circle((0, 0), 3**-0.5, fill=False, linewidth=1))
        for cells, colour, name in ((~is_cut, "seagreen", "nodal unknown"), (is_cut, "royalblue", "immersed unknown")):
            ax.scatter(*x[cells].reshape(-1, 2).T, s=9, color=colour, zorder=3, label=name)
        ax.set(aspect="equal", title=f"{method.upper()}: {dofmap.index_map.size_global} unknowns")
        ax.set_axis_off()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    report.save(figure)
