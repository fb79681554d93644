// A heated platen, in metres. Mesh it with: gmsh -3 platen.geo
SetFactory("OpenCASCADE");
t = 0.012;   // the thickness
r = 0.016;   // the radius of a heater pad
e = 1e-4;    // a margin for selecting by place

// An aluminium plate with a bore, and a steel bracket with two bolt holes.
Rectangle(1) = {0, 0, 0, 0.24, 0.16, 0.02};
Disk(2) = {0.12, 0.08, 0, 0.02};
Rectangle(3) = {0.2, 0.055, 0, 0.085, 0.08, 0.015};
Disk(4) = {0.266, 0.074, 0, 0.008};
Disk(5) = {0.266, 0.116, 0, 0.008};
BooleanDifference(6) = { Surface{3}; Delete; }{ Surface{1}; };
BooleanDifference(7) = { Surface{6}; Delete; }{ Surface{4, 5}; Delete; };
BooleanDifference(8) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Extrude{0, 0, t}{ Surface{8}; }
Extrude{0, 0, t}{ Surface{7}; }

// Places for pads on the back: rows A to C and columns 1 to 5, less B3 at the bore.
n = 0;
For row In {0:2}
  For column In {0:4}
    If (row != 1 || column != 2)
      x[n] = 0.028 + 0.046 * column;
      y[n] = 0.028 + 0.052 * row;
      name~{n} = StrCat(StrSub("ABC", row, 1), Sprintf("%g", column + 1));
      Disk(101 + n) = {x[n], y[n], 0, r};
      n += 1;
    EndIf
  EndFor
EndFor

// This makes the pieces share their nodes where they meet.
BooleanFragments{ Volume{:}; Surface{101:100 + n}; Delete; }{}

Physical Volume("plate") = {1};
Physical Volume("bracket") = {2};
Physical Surface("face") = Surface In BoundingBox{-e, -e, t - e, 0.24 + e, 0.16 + e, t + e};
Physical Surface("back") = Surface In BoundingBox{-e, -e, -e, 0.24 + e, 0.16 + e, e};
Physical Surface("bolts") = Surface In BoundingBox{0.257, 0, -e, 0.275, 0.16, t + e};
For i In {0:n - 1}
  Physical Surface(Str(name~{i})) =
    Surface In BoundingBox{x[i] - r - e, y[i] - r - e, -e, x[i] + r + e, y[i] + r + e, e};
EndFor

Mesh.MeshSizeMax = 0.0095;
Mesh.MeshSizeFromCurvature = 10;
