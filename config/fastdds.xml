<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS for image streams. Give it to the camera drivers too:
     export FASTRTPS_DEFAULT_PROFILES_FILE=$(ros2 pkg prefix mcvo)/share/mcvo/config/fastdds.xml -->
<dds xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <profiles>
    <transport_descriptors>
      <!-- The default segment of 512 kB does not hold one frame set. -->
      <transport_descriptor>
        <transport_id>shared_memory</transport_id>
        <type>SHM</type>
        <segment_size>33554432</segment_size>
        <port_queue_capacity>4096</port_queue_capacity>
      </transport_descriptor>
      <!-- A radio link that stalls must not stall a publisher. -->
      <transport_descriptor>
        <transport_id>udp</transport_id>
        <type>UDPv4</type>
        <non_blocking_send>true</non_blocking_send>
        <maxInitialPeersRange>32</maxInitialPeersRange>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="mcvo" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>shared_memory</transport_id>
          <transport_id>udp</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
      </rtps>
    </participant>
    <!-- A reader that missed a fragment waits for a heartbeat. At the default of one in 3 s, a node
         that was held up once falls behind for good. -->
    <data_writer profile_name="mcvo_writer" is_default_profile="true">
      <times>
        <heartbeatPeriod>
          <sec>0</sec>
          <nanosec>50000000</nanosec>
        </heartbeatPeriod>
      </times>
    </data_writer>
  </profiles>
</dds>
