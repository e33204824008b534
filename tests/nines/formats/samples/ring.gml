graph [
  label "Ring"
  node [
    id 0
    label "Zürich"
    Longitude 8.55
    Latitude 47.37
  ]
  node [
    id 1
    label "London"
    Longitude -0.13
    Latitude 51.51
  ]
  node [ id 2 label "London" ]
  node [ id 3 label "None" hyperedge 1 ]
  node [ id 4 label "R&amp;D [lab]" ]
  node [ id 5 label "Island" ]
  edge [ source 0 target 1 LinkSpeedRaw 2500000000.0 ]
  edge [ source 0 target 1 LinkLabel "OC-192c" ]
  edge [ source 1 target 2 LinkLabel "2 x 10GE" ]
  edge [ source 2 target 2 ]
  edge [ source 2 target 3 LinkLabel "Red" ]
  edge [ source 3 target 0 LinkSpeed "155" LinkSpeedUnits "M" ]
  edge [ source 3 target 4 LinkLabel "E1" ]
]
