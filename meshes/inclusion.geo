// The unit square with a disc of radius 1/4 in the middle, in second-order triangles.
// Mesh it with: gmsh -2 inclusion.geo
SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Circle(5) = {0.5, 0.5, 0, 0.25};
Curve Loop(1) = {1, 2, -3, -4};
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Periodic Curve {2} = {4} Translate {1, 0, 0};
Periodic Curve {3} = {1} Translate {0, 1, 0};

Physical Surface("matrix", 1) = {1};
Physical Surface("inclusion", 2) = {2};

Mesh.MeshSizeMax = 0.125;
Mesh.ElementOrder = 2;
