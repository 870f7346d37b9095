// A domain for Dirichlet problems: the disc of radius 1 about the origin, in second-order triangles.
// Mesh it with: gmsh -2 disc.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("disc", 1) = {1};

Mesh.MeshSizeMax = 0.25;
Mesh.ElementOrder = 2;
