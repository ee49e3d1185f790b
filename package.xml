<?xml version="1.0"?>
<package format="3">
  <name>mcvo</name>
  <version>0.1.0</version>
  <description>Real-time visual odometry for multi-camera rigs</description>
  <maintainer email="maintainers@mcvo.example">mcvo maintainers</maintainer>
  <license>Apache-2.0</license>

  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
